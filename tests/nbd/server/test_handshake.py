"""What the protocol requires of a server in the handshake, with and without TLS."""

import ssl
import struct
import subprocess

import pytest

from nbdraid.nbd import server_tls_context
from tests.support import nbd_client as nbd
from tests.support.nbd_server import MemoryExport

SIZE = 64 << 20
WRITABLE_FLAGS = sum(1 << bit for bit in (0, 2, 3, 5, 6, 8, 10, 11))
SEND_DF = 1 << 7
ALLOCATION = b"base:allocation"


def kinds(replies):
    return [kind for kind, _ in replies]


@pytest.fixture
def client(serve, connect):
    return connect(serve())


def test_greeting(client):
    assert client.greeting == b"NBDMAGICIHAVEOPT\0\3"


@pytest.mark.parametrize("flags", [4, 7, 1 << 31])
def test_unknown_client_flags_end_the_connection(serve, connect, flags):
    assert connect(serve(), client_flags=flags).has_ended()


@pytest.mark.parametrize(("flags", "padding"), [(0, 124), (1, 124), (2, 0), (3, 0)])
@pytest.mark.parametrize("name", [b"", b"memory"])
def test_export_name(serve, connect, flags, padding, name):
    client = connect(serve(), client_flags=flags)
    _, request = client.encode(nbd.READ, 0, 4)
    client.sock.sendall(nbd.option_bytes(nbd.OPT_EXPORT_NAME, name) + request)
    assert client.receive(10 + padding) == struct.pack(">QH", SIZE, WRITABLE_FLAGS) + bytes(padding)
    assert client.reply().data == bytes(4)


def test_export_name_closes_on_an_unknown_name(client):
    client.sock.sendall(nbd.option_bytes(nbd.OPT_EXPORT_NAME, b"other"))
    assert client.has_ended()


def test_bad_option_magic_ends_the_connection(client):
    client.sock.sendall(b"x" * 16)
    assert client.has_ended()


def test_haggling_goes_on_after_every_refusal(client):
    for option, data, error in [
        (4, b"", nbd.ERR_UNSUP),
        (2**32 - 1, b"x" * 10_000, nbd.ERR_UNSUP),
        (nbd.OPT_LIST, b"x", nbd.ERR_INVALID),
        (nbd.OPT_STRUCTURED, b"x", nbd.ERR_INVALID),
        (nbd.OPT_EXTENDED, b"x", nbd.ERR_INVALID),
        (nbd.OPT_STARTTLS, b"", nbd.ERR_POLICY),
        (nbd.OPT_GO, b"", nbd.ERR_INVALID),
        (nbd.OPT_GO, b"\0\0\0\1\0\0", nbd.ERR_INVALID),
        (nbd.OPT_GO, nbd.info_data(b"", 3)[:-1], nbd.ERR_INVALID),
        (nbd.OPT_GO, nbd.info_data() + b"x", nbd.ERR_INVALID),
        (nbd.OPT_GO, nbd.info_data(b"other"), nbd.ERR_UNKNOWN),
        (nbd.OPT_INFO, nbd.info_data(b"\xff\0"), nbd.ERR_UNKNOWN),
        (nbd.OPT_INFO, nbd.info_data(b"x" * 4097), nbd.ERR_TOO_BIG),
        (nbd.OPT_SET_META, nbd.meta_data(b"", ALLOCATION), nbd.ERR_INVALID),
        (nbd.OPT_LIST_META, nbd.meta_data(b"", ALLOCATION)[:-1], nbd.ERR_INVALID),
        (nbd.OPT_LIST_META, bytes(4) + b"\xff" * 4, nbd.ERR_INVALID),
        (nbd.OPT_LIST_META, nbd.meta_data(b"other"), nbd.ERR_UNKNOWN),
    ]:
        ((kind, message),) = client.option(option, data)
        assert kind == error, (option, data)
        assert "\0" not in message.decode()
    assert client.go().read(0, 4) == bytes(4)


@pytest.mark.parametrize("data", [b"", b"ignored"])
def test_abort(client, data):
    assert client.option(nbd.OPT_ABORT, data) == [(nbd.ACK, b"")]
    assert client.has_ended()


def test_list(client):
    assert client.option(nbd.OPT_LIST) == [(nbd.REP_SERVER, b"\0\0\0\6memory"), (nbd.ACK, b"")]


def test_info_and_go_agree(client):
    question = nbd.info_data(b"", 3, 999, 1)
    answer = client.option(nbd.OPT_INFO, question)
    assert answer == [
        (nbd.REP_INFO, struct.pack(">HQH", 0, SIZE, WRITABLE_FLAGS)),
        (nbd.REP_INFO, b"\0\1memory"),
        (nbd.REP_INFO, struct.pack(">HIII", 3, 1, 4096, 32 << 20)),
        (nbd.ACK, b""),
    ]
    assert client.option(nbd.OPT_GO, question) == answer
    assert client.read(0, 4) == bytes(4)


@pytest.mark.parametrize("style", nbd.STYLES)
def test_transmission_flags(serve, connect, style):
    df = 0 if style == "simple" else SEND_DF
    assert connect(serve()).go(style, name=b"memory").flags == WRITABLE_FLAGS | df
    read_only = connect(serve(MemoryExport(read_only=True))).go(style)
    assert read_only.flags == sum(1 << bit for bit in (0, 1, 2, 3, 8, 10)) | df


@pytest.mark.parametrize(
    ("queries", "listed", "selected"),
    [
        ((), True, False),
        ((b"base:",), True, False),
        ((ALLOCATION, ALLOCATION), True, True),
        ((b"x-other:thing", ALLOCATION), True, True),
        ((b"base:other", b"qemu:"), False, False),
    ],
)
def test_metadata_queries(client, queries, listed, selected):
    client.option(nbd.OPT_STRUCTURED)
    data = nbd.meta_data(b"", *queries)
    found = [(nbd.REP_META, bytes(4) + ALLOCATION)] * listed
    assert client.option(nbd.OPT_LIST_META, data) == [*found, (nbd.ACK, b"")]
    assert kinds(client.option(nbd.OPT_SET_META, data)) == [nbd.REP_META] * selected + [nbd.ACK]


@pytest.mark.parametrize("second", [nbd.meta_data(), nbd.meta_data(b"other", ALLOCATION), b"bad"])
def test_every_selection_replaces_the_last(client, second):
    client.option(nbd.OPT_STRUCTURED)
    client.option(nbd.OPT_SET_META, nbd.meta_data(b"", ALLOCATION))
    client.option(nbd.OPT_SET_META, second)
    assert client.go("structured").call(nbd.BLOCK_STATUS, 0, 512).error == nbd.EINVAL


def test_extended_headers_take_precedence(client):
    assert kinds(client.option(nbd.OPT_STRUCTURED)) == [nbd.ACK]
    assert kinds(client.option(nbd.OPT_EXTENDED)) == [nbd.ACK]
    assert kinds(client.option(nbd.OPT_STRUCTURED)) == [nbd.ERR_EXT_HEADER_REQD]
    client.sock.sendall(nbd.option_bytes(nbd.OPT_EXPORT_NAME))
    assert client.has_ended()


def test_tls_comes_before_everything_else(serve, connect, loop_name, server_tls, client_tls):
    client = connect(serve(tls=server_tls, loop=loop_name))
    for option in (
        nbd.OPT_LIST,
        nbd.OPT_INFO,
        nbd.OPT_GO,
        nbd.OPT_STRUCTURED,
        nbd.OPT_EXTENDED,
        99,
    ):
        assert kinds(client.option(option, nbd.info_data())) == [nbd.ERR_TLS_REQD]
    assert kinds(client.option(nbd.OPT_STARTTLS, b"x")) == [nbd.ERR_INVALID]
    client.start_tls(client_tls)
    assert kinds(client.option(nbd.OPT_STARTTLS)) == [nbd.ERR_INVALID]
    assert kinds(client.option(99)) == [nbd.ERR_UNSUP]
    assert client.go().flags == WRITABLE_FLAGS


def test_there_is_no_way_round_tls(serve, connect, server_tls):
    running = serve(tls=server_tls)
    old = connect(running)
    old.sock.sendall(nbd.option_bytes(nbd.OPT_EXPORT_NAME))
    assert old.has_ended()
    assert connect(running, client_flags=2).has_ended()
    assert kinds(connect(running).option(nbd.OPT_ABORT)) == [nbd.ACK]


def test_plaintext_behind_starttls_is_not_obeyed(serve, connect, server_tls, client_tls):
    client = connect(serve(tls=server_tls))
    client.sock.sendall(nbd.option_bytes(nbd.OPT_STARTTLS) + nbd.option_bytes(nbd.OPT_STRUCTURED))
    assert kinds(client.option_replies(nbd.OPT_STARTTLS)) == [nbd.ACK]
    client.wrap(client_tls)
    assert not client.go().flags & SEND_DF


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_disc_shuts_tls_down(serve, connect, loop_name, server_tls, client_tls, version):
    client_tls.maximum_version = version
    client = connect(serve(tls=server_tls, loop=loop_name), tcp=True).start_tls(client_tls).go()
    client.write(0, b"x" * (1 << 20))
    client.send(nbd.DISC)
    assert client.has_ended()  # without TLS's closing notice, this raises SSLEOFError


def test_without_an_authority_any_client_may_connect(serve, connect, certificates):
    tls = server_tls_context(certificates.server_cert, certificates.server_key)
    anonymous = ssl.create_default_context(cafile=certificates.ca)
    assert connect(serve(tls=tls)).start_tls(anonymous).go().read(0, 4) == bytes(4)


def test_an_encrypted_key_is_an_error_and_not_a_prompt(certificates, tmp_path):
    command = [
        "openssl",
        "pkey",
        "-in",
        certificates.server_key,
        "-aes128",
        "-passout",
        "pass:word",
    ]
    subprocess.run([*command, "-out", tmp_path / "key.pem"], check=True)
    with pytest.raises(OSError, match="encrypted"):
        server_tls_context(certificates.server_cert, tmp_path / "key.pem")
