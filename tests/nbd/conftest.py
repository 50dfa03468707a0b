import ssl
import tempfile

import pytest

from nbdraid.nbd import server_tls_context
from tests.support.certificates import make_certificates
from tests.support.nbd_client import RawClient
from tests.support.nbd_server import LOOPS, MemoryExport, ServerThread


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def server_tls(certificates):
    return server_tls_context(certificates.server_cert, certificates.server_key, certificates.ca)


@pytest.fixture
def client_tls(certificates):
    context = ssl.create_default_context(cafile=certificates.ca)
    folder = certificates.trusted
    context.load_cert_chain(folder / "client-cert.pem", folder / "client-key.pem")
    return context


@pytest.fixture(params=LOOPS)
def loop_name(request):
    return request.param


@pytest.fixture
def serve():
    """Starts servers. Once a test's clients have gone, each must hold nothing."""
    started = []
    with tempfile.TemporaryDirectory() as folder:  # tmp_path can be too long for a socket

        def start(export=None, **options):
            path = f"{folder}/{len(started)}.sock"
            started.append(ServerThread(export or MemoryExport(), path, **options))
            return started[-1]

        yield start
        for running in started:
            running.stop()
            budget = running.server._budget
            assert (budget.tasks, budget.shared_bytes, len(budget.queue)) == (0, 0, 0)


@pytest.fixture
def connect(serve):
    clients = []

    def open_client(running, *, tcp=False, **options):
        clients.append(RawClient(running.address if tcp else running.path, **options))
        return clients[-1]

    yield open_client
    for client in clients:
        client.close()
