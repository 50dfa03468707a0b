import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdraid.service.control import rpc

scalars = st.none() | st.booleans() | st.integers() | st.text(max_size=8)
values = st.recursive(
    scalars | st.floats(allow_nan=False, allow_infinity=False),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3)
    ),
    max_leaves=5,
)
requests = st.fixed_dictionaries(
    {"jsonrpc": st.just("2.0"), "method": st.text(max_size=8)},
    optional={
        "id": st.none() | st.integers() | st.text(max_size=8),
        "params": st.dictionaries(st.sampled_from(["slot", "force", "member", "ms"]), values),
    },
)
WANTED = {
    "slot": rpc.Param(int, required=True),
    "force": rpc.Param(bool),
    "member": rpc.Param(str),
    "ms": rpc.Param(float),
}


def in_pieces(data, size):
    parser = rpc.Parser()
    return [m for at in range(0, len(data), size) for m in parser.feed(data[at : at + size])]


def call_of(request):
    params, is_notification = request.get("params", {}), "id" not in request
    return rpc.Call(request["method"], params, request.get("id"), is_notification)


@given(st.lists(requests, min_size=1, max_size=3), st.binary(max_size=8))
def test_requests_parse_alike_whole_bytewise_and_as_a_batch(sent, extra):
    data = b"".join(map(rpc.encode, sent)) + extra.replace(b"\n", b"")
    calls = [call_of(request) for request in sent]
    assert rpc.Parser().feed(data) == in_pieces(data, 1) == calls
    assert rpc.Parser().feed(rpc.encode(sent)) == [calls]


@given(requests, st.lists(st.tuples(st.integers(0, 200), st.binary(max_size=3)), max_size=4))
def test_a_mutated_line_gives_a_call_or_an_error_and_spares_the_next(request, edits):
    data = bytearray(rpc.encode(request))
    for at, replacement in edits:
        data[at % len(data) : at % len(data) + 1] = replacement
    data = bytes(data) + b"\n" + rpc.encode(request)
    *mutated, last = rpc.Parser().feed(data)
    assert [*mutated, last] == in_pieces(data, 1)
    assert last == call_of(request)
    for message in mutated:
        for each in message if isinstance(message, list) else [message]:
            if isinstance(each, rpc.Call):
                each = rpc.check_params(each, WANTED)
            if isinstance(each, rpc.Failure):
                assert json.loads(rpc.encode(each.reply()))["error"]["code"] == each.code
            else:
                assert type(each["slot"]) is int


@pytest.mark.parametrize("piece_bytes", [1, 4096, 1 << 20])
def test_the_limit_on_a_line_is_exact_and_is_reported_once(piece_bytes):
    line = b'{"jsonrpc":"2.0","method":"m","id":1}'
    lengths = (rpc.LINE_BYTES_MAX, rpc.LINE_BYTES_MAX + 1, 2 * rpc.LINE_BYTES_MAX + 9, 0)
    data = b"".join(line.ljust(length) + b"\n" for length in lengths)
    fits, over, far_over, after = in_pieces(data, piece_bytes)
    assert fits == after == rpc.Call("m", {}, 1)
    assert over.code == far_over.code == rpc.INVALID_REQUEST


@pytest.mark.parametrize(
    ("line", "code"),
    [
        (b"\xff\xfe", rpc.PARSE_ERROR),
        pytest.param(b"[" * 60000, rpc.PARSE_ERROR, id="deep"),
        pytest.param(b"9" * 9000, rpc.PARSE_ERROR, id="digits"),
        (b'{"jsonrpc":"2.0","method":"m","id":NaN}', rpc.PARSE_ERROR),
        (b'{"jsonrpc":"2.0","method":"m","id":1e999}', rpc.PARSE_ERROR),
        (b'{"jsonrpc":"2.0","method":"m","params":{"slot":0,"slot":1}}', rpc.PARSE_ERROR),
        (b"[]", rpc.INVALID_REQUEST),
        pytest.param(json.dumps([{}] * 65).encode(), rpc.INVALID_REQUEST, id="batch"),
        (b"null", rpc.INVALID_REQUEST),
        (b'{"method":"m","id":1}', rpc.INVALID_REQUEST),
        (b'{"jsonrpc":"2.0","method":7}', rpc.INVALID_REQUEST),
        (b'{"jsonrpc":"2.0","method":"m","id":true}', rpc.INVALID_REQUEST),
        (b'{"jsonrpc":"2.0","method":"m","params":3}', rpc.INVALID_REQUEST),
        (b'{"jsonrpc":"2.0","method":"m","parms":{}}', rpc.INVALID_REQUEST),
    ],
)
def test_what_is_not_a_request(line, code):
    assert rpc.parse_line(line).code == code


@pytest.mark.parametrize(
    "params",
    [
        {},
        [1],
        *({"slot": slot} for slot in (None, True, "1", 1.0, -1, 1 << 63, [1])),
        *({"slot": 1, "member": member} for member in ("", "a\0b", "\ud800", 4)),
        {"slot": 1, "force": "false"},
        {"slot": 1, "force": 1},
        {"slot": 1, "ms": 10**400},
        {"slot": 1, "froce": True},
    ],
)
def test_parameters_are_never_coerced(params):
    failure = rpc.check_params(rpc.Call("m", params, 5), WANTED)
    assert (failure.code, failure.id) == (rpc.INVALID_PARAMS, 5)


def test_null_means_the_default():
    call = rpc.Call("m", {"slot": 0, "member": None, "ms": 3})
    assert rpc.check_params(call, WANTED) == {"slot": 0, "ms": 3}
