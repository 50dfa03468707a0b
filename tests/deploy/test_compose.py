"""The Compose files, parsed; and their commands, run on loopback with no engine."""

import random
import re
from contextlib import ExitStack

import pytest
import yaml

from nbdraid.service.daemon.shutdown import EXIT_SECONDS
from tests.deploy.image import DEPLOY, PROJECT_ROOT, output_of
from tests.support.server import serve, wait_for

FILES = sorted(path.name for path in DEPLOY.glob("compose*.yaml"))
DOCKERFILE = (PROJECT_ROOT / "Dockerfile").read_text()
IMAGE_VARIABLES = dict(re.findall(r"(NBDRAID_\w+)=(\S+)", DOCKERFILE))
CONTENT = random.Random(11).randbytes(1 << 20)


def services_of(name):
    return yaml.safe_load((DEPLOY / name).read_text())["services"]


def start(service, volume, *, port=0, peers=()):
    """Only the addresses and the volume's path differ from what the container would get."""
    volume.mkdir(exist_ok=True)
    variables = IMAGE_VARIABLES | service.get("environment", {})
    variables = {name: value.replace("/data", str(volume)) for name, value in variables.items()}
    variables |= {"NBDRAID_BIND": "127.0.0.1", "NBDRAID_METRICS_BIND": "127.0.0.1"}
    if "NBDRAID_METRICS_PORT" in variables:
        variables["NBDRAID_METRICS_PORT"] = 0
    command, *words = service.get("command", ["serve"])
    assert command == "serve"
    uris = {f"nbd://{name}:10809": peers[name].uri for name in peers}
    words = [uris[word] if "://" in word else word for word in words]
    control = variables.get("NBDRAID_CONTROL", volume / "control.sock")
    return serve(*words, "--port", port, "--control", control, env=variables)


@pytest.mark.parametrize("name", FILES)
def test_ports_are_published_on_loopback_only(name):
    services = services_of(name).values()
    ports = [port for service in services for port in service.get("ports", [])]
    assert "127.0.0.1:10809:10809" in ports
    assert all(re.fullmatch(r"127\.0\.0\.1:\d+:\d+", port) for port in ports)
    assert not any("network_mode" in service for service in services)


@pytest.mark.parametrize("name", FILES)
def test_each_service_has_its_own_volume_and_time_to_stop(name):
    services = services_of(name).values()
    volumes = [service["volumes"][0] for service in services]
    assert len(set(volumes)) == len(volumes)
    assert all(volume.endswith(":/data") for volume in volumes)
    for service in services:
        assert int(service["stop_grace_period"].removesuffix("s")) > EXIT_SECONDS


def test_the_single_array(short_tmp):
    with start(services_of("compose.yaml")["nbdraid"], short_tmp / "members") as server:
        status = server.status()
        assert (status["state"], status["level"], len(status["members"])) == ("optimal", 5, 4)
        assert 10 << 30 <= status["size"] < 11 << 30
        assert "Metrics:" in server.output


def test_the_head_outlives_a_node_and_takes_it_back(short_tmp):
    services = services_of("compose.nodes.yaml")
    head_service = services.pop("head")
    assert set(head_service["depends_on"]) == set(services)
    assert not any("ports" in node for node in services.values())
    (short_tmp / "in").write_bytes(CONTENT)

    with ExitStack() as stack:
        nodes = {
            name: stack.enter_context(start(service, short_tmp / name))
            for name, service in services.items()
        }
        with start(head_service, short_tmp / "head", peers=nodes) as head:
            assert head.wait_until_idle()["state"] == "optimal"
            nodes["node2"].kill()
            output_of("nbdcopy", "--flush", short_tmp / "in", head.uri)
            assert head.status()["state"] == "degraded"
            port = nodes["node2"].uri.rpartition(":")[2]
            stack.enter_context(start(services["node2"], short_tmp / "node2", port=port))
            wait_for(lambda: head.status()["state"] == "optimal")

        nodes["node1"].stop()  # so the data has to come from the node that caught up
        with start(head_service, short_tmp / "head", peers=nodes) as head:
            assert head.status()["state"] == "degraded"
            copy = ["bs=64k", "count=16", f"if={head.uri}", f"of={short_tmp / 'out'}"]
            output_of("qemu-img", "dd", "-f", "raw", "-O", "raw", *copy)
    assert (short_tmp / "out").read_bytes() == CONTENT
