import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdraid.nbd.uri import is_uri, parse_uri


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("nbd://example.com", {"host": "example.com", "port": 10809, "export_name": b""}),
        ("nbd://example.com/", {"export_name": b"", "tls": False, "socket_path": None}),
        ("nbd://example.com//disk", {"export_name": b"/disk"}),
        ("nbd://example.com/hello%20world", {"export_name": b"hello world"}),
        ("NBD://[::1]:99/a+b", {"host": "::1", "port": 99, "export_name": b"a+b"}),
        ("nbd+unix:///disk?socket=/a+b%26c", {"socket_path": "/a+b&c", "export_name": b"disk"}),
        ("nbds://user@host", {"tls": True, "tls_hostname": "host", "tls_verify_peer": True}),
        ("nbds://host?tls-verify-peer=false&tls-type=x509", {"tls_verify_peer": False}),
        ("nbds+unix:///?socket=s&tls-hostname=h", {"tls": True, "tls_hostname": "h"}),
        ("nbds://host?tls-certificates=/etc/pki", {"tls_certificates": "/etc/pki"}),
    ],
)
def test_parts(text, expected):
    address = parse_uri(text)
    assert {name: getattr(address, name) for name in expected} == expected


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("http://host", "must start with"),
        ("nbd+vsock://2", "must start with"),
        ("nbd://host:port", "[Pp]ort"),
        ("nbd://host:70000", "[Pp]ort"),
        ("nbd://host/a%00", "NUL"),
        ("nbd+unix:///?socket=%00/abstract", "abstract sockets"),
        ("nbd://host/a\nb", "control"),
        ("nbd://host/a#b", "%23"),
        ("nbd://host?socket=s", "needs the scheme"),
        ("nbd://host?tls-certificates=d", "needs the scheme"),
        ("nbd+unix:///", "socket's path"),
        ("nbd+unix:///?socket=a&socket=b", "exactly one"),
        ("nbds://host?tls-psk-file=f", "not supported"),
        ("nbds://host?tls-type=psk", "x509"),
        ("nbds://host?tls-verify-peer=maybe", "0 or 1"),
    ],
)
def test_a_bad_uri_is_explained(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse_uri(text)


def test_paths_are_not_uris():
    assert not any(map(is_uri, ["nbd", "nbd:0", "/dev/nbd0", "./nbd://host", "nbdx://host"]))
    assert all(map(is_uri, ["nbd://", "nbds+unix:///", "nbd+vsock://2"]))


@given(st.sampled_from(["nbd://", "nbds+unix://"]), st.text("/?&=%:[]@0a socket"))
def test_any_text_gives_an_address_or_a_value_error(scheme, rest):
    try:
        address = parse_uri(scheme + rest)
    except ValueError as error:
        assert str(error)
    else:
        assert (address.socket_path is not None) == ("unix" in scheme)
