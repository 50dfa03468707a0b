"""Each parser gives the same result however its input is cut, and survives mutated input."""

import asyncio
import itertools
import logging
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbdraid.nbd import Limits
from nbdraid.nbd.buffers import BufferPool
from nbdraid.nbd.client.handshake import ClientHandshake
from nbdraid.nbd.client.replies import Exchange, ReplyReader
from nbdraid.nbd.phase import Phase
from nbdraid.nbd.server.budget import Budget
from nbdraid.nbd.server.connection import Connection
from nbdraid.nbd.server.handshake import GREETING, ServerHandshake
from nbdraid.nbd.wire import ProtocolError, ServerSession, Session, Style
from tests.support import nbd_client as nbd
from tests.support.nbd_server import MemoryExport

SIZE = 8192
mutations = st.lists(st.tuples(st.integers(0, 10_000), st.binary(max_size=2)), max_size=3)


def mutate(data, changes):
    data = bytearray(data)
    for position, replacement in changes:
        position %= len(data) or 1
        data[position : position + 1] = replacement
    return bytes(data)


def cut(data, piece_bytes):
    return [data[start : start + piece_bytes] for start in range(0, len(data), piece_bytes)]


names = st.sampled_from([b"", b"memory", b"other"])
queries = st.lists(st.sampled_from([b"base:", b"base:allocation", b"x-y:"]), max_size=3)
options = st.one_of(
    st.builds(nbd.option_bytes, st.integers(0, 12), st.just(b"") | st.binary(max_size=12)),
    st.builds(
        lambda option, name, wanted: nbd.option_bytes(option, nbd.info_data(name, *wanted)),
        *(st.sampled_from([6, 7]), names, st.lists(st.integers(0, 4), max_size=3)),
    ),
    st.builds(
        lambda option, name, asked: nbd.option_bytes(option, nbd.meta_data(name, *asked)),
        *(st.sampled_from([9, 10]), names, queries),
    ),
)


@settings(max_examples=300)
@given(st.lists(options, max_size=6), mutations, st.booleans())
def test_server_handshake(messages, changes, tls):
    def outcome(pieces):
        handshake = ServerHandshake(MemoryExport(), Limits(), tls_required=tls)
        output = b"".join(handshake.receive(piece) for piece in pieces)
        return output, handshake.phase, handshake.session, bytes(handshake.unread)

    stream = mutate(b"\0\0\0\3" + b"".join(messages), changes)
    whole = outcome([stream])
    assert outcome(cut(stream, 1)) == whole
    if tls:
        assert whole[1] is not Phase.TRANSMISSION and b"memory" not in whole[0]


class RecordingLink:
    def __init__(self):
        self.messages = bytearray()
        self.closed = self.paused = False

    def write(self, data):
        self.messages += data

    def set_protocol(self, protocol):
        self.protocol = protocol

    def pause_reading(self):
        self.paused = True

    def resume_reading(self):
        self.paused = False

    def is_closing(self):
        return self.closed

    def close(self):
        self.closed = True
        asyncio.get_running_loop().call_soon(self.protocol.connection_lost, None)


async def transmit(style, pieces, *, inline=True):
    """Return the bytes that a connection sends, and what the export then holds."""
    export, link, budget = MemoryExport(SIZE, inline=inline), RecordingLink(), Budget(Limits())
    session = ServerSession(0xD6D if style == "simple" else 0xDED, Style(style))
    finished = []
    connection = Connection(link, "a test", export, session, budget, BufferPool(), finished.append)
    connection.begin(b"", blocked=False)
    for piece in pieces:
        connection.get_buffer(-1)[: len(piece)] = piece
        connection.buffer_updated(len(piece))
    connection.eof_received()
    for _ in range(100):
        await asyncio.sleep(0)
    assert finished, "the connection hangs"
    assert connection._account.held_bytes == budget.tasks == 0
    return bytes(link.messages), export.contents(0, SIZE)


def encode(style, cookie, command, offset, length, flags):
    payload = b""
    if command == nbd.WRITE:
        payload = bytes([cookie + 1]) * length
        flags |= nbd.PAYLOAD_LEN if style == "extended" else 0
    return nbd.request_bytes(style, command, cookie, offset, length, flags) + payload


offsets = st.integers(0, 100) | st.integers(SIZE - 50, SIZE + 50)
requests = st.tuples(
    st.sampled_from([0, 0, 1, 1, *range(9)]),
    *(offsets, st.integers(0, 60), st.sampled_from([0, 0, 0, 1, 2, 4, 16, 64])),
)


@settings(max_examples=250)
@given(st.sampled_from(nbd.STYLES), st.lists(requests, max_size=6), mutations)
def test_requests(style, fields, changes):
    stream = b"".join(encode(style, cookie, *each) for cookie, each in enumerate(fields))
    stream = mutate(stream, changes)
    logging.disable()
    try:
        whole = asyncio.run(transmit(style, [stream]))
        assert asyncio.run(transmit(style, cut(stream, 1))) == whole
        assert asyncio.run(transmit(style, cut(stream, 37))) == whole
    finally:
        logging.disable(logging.NOTSET)


@given(
    st.sampled_from(nbd.STYLES),
    st.lists(st.tuples(st.integers(0, 1), st.integers(0, 100), st.integers(1, 60)), max_size=6),
)
def test_the_fast_path_sends_what_the_general_one_does(style, fields):
    stream = b"".join(encode(style, cookie, *each, 0) for cookie, each in enumerate(fields))
    fast = asyncio.run(transmit(style, [stream]))
    assert asyncio.run(transmit(style, [stream], inline=False)) == fast


def server_side_of_a_handshake():
    client = ClientHandshake(b"memory", tls=False)
    export = MemoryExport()
    server = ServerHandshake(export, Limits(), tls_required=False)
    said = [GREETING]
    while question := client.receive(said[-1]):
        said.append(server.receive(question))
    assert client.session == Session(export.size_bytes, **vars(server.session))
    return b"".join(said)


@settings(max_examples=300)
@given(mutations)
def test_client_handshake(changes):
    def outcome(pieces):
        handshake = ClientHandshake(b"memory", tls=False)
        output = b"".join(handshake.receive(piece) for piece in pieces)
        return output, handshake.phase, handshake.session, handshake.problem

    stream = mutate(server_side_of_a_handshake(), changes)
    whole = outcome([stream])
    assert outcome(cut(stream, 1)) == whole
    assert bool(whole[3]) == (whole[1] is Phase.CLOSED)


def chunk(kind, payload, *, done=False, cookie=1):
    return struct.pack(">IHHQI", 0x668E33EF, done, kind, cookie, len(payload)) + payload


def data_chunk(offset, data, **options):
    return chunk(1, struct.pack(">Q", offset) + data, **options)


def hole_chunk(offset, length, **options):
    return chunk(2, struct.pack(">QI", offset, length), **options)


def parts_for(command):
    """A read's buffers hold old bytes, and do not line up with the chunks."""
    return [memoryview(bytearray(b"?" * n)) for n in (5, 7) if command == nbd.READ]


def read_replies(pieces):
    """A read of 12 bytes at 100 is cookie 1, a status query is 2, and a write is 3."""
    finished = {}
    reader = ReplyReader(Session(SIZE, 1, Style.STRUCTURED, 7), finished.__setitem__)
    for cookie, command in enumerate((nbd.READ, nbd.BLOCK_STATUS, nbd.WRITE), start=1):
        reader.expected[cookie] = Exchange(command, 100, 12, parts_for(command), print)
    try:
        for piece in pieces:
            reader.space[: len(piece)] = piece
            reader.received(len(piece))
    except ProtocolError as error:
        return finished, str(error)
    return finished, None


STATUS = chunk(5, struct.pack(">III", 7, 512, 3), done=True, cookie=2)
WRITTEN = struct.pack(">IIQ", 0x67446698, 0, 3)
PARTS = [data_chunk(100, b"abcd"), hole_chunk(104, 4), data_chunk(108, b"wxyz"), STATUS, WRITTEN]
END = chunk(0, b"", done=True)


def test_chunks_are_reassembled_in_any_order():
    for parts in itertools.permutations(PARTS):
        finished, problem = read_replies([b"".join(parts) + END])
        assert b"".join(finished[1].parts) == b"abcd\0\0\0\0wxyz"
        assert finished[2].extents == [(512, 3)]
        assert (finished[3].error, problem) == (0, None)


WHOLE = [data_chunk(100, b"x" * 12, done=True), STATUS, WRITTEN]


@settings(max_examples=300)
@given(st.permutations(PARTS).map(lambda parts: [*parts, END]) | st.permutations(WHOLE), mutations)
def test_replies(parts, changes):
    stream = mutate(b"".join(parts), changes)
    assert read_replies(cut(stream, 1)) == read_replies([stream])


@pytest.mark.parametrize(
    "stream",
    [
        END,
        data_chunk(100, b"x" * 11, done=True),
        data_chunk(100, b"x" * 13, done=True),
        data_chunk(99, b"x" * 12, done=True),
        data_chunk(100, b"x" * 6) + data_chunk(100, b"x" * 6, done=True),
        data_chunk(100, b"x" * 12) + hole_chunk(104, 4, done=True),
        data_chunk(100, b"x" * 12, done=True, cookie=3),
        data_chunk(100, b"x" * 12, done=True, cookie=9),
        struct.pack(">IIQ", 0x67446698, 0, 1) + b"x" * 12,
        struct.pack(">IIQ", 0x67446698, 0, 2),
        chunk(5, struct.pack(">III", 8, 512, 3), done=True, cookie=2),
        chunk(5, struct.pack(">III", 7, 0, 3), done=True, cookie=2),
        chunk(2**15 + 1, struct.pack(">IH", 5, 1), done=True),
        chunk(3, b"", done=True),
    ],
)
def test_a_reply_that_could_give_wrong_data_is_rejected(stream):
    finished, problem = read_replies([stream])
    assert problem and not finished


@pytest.mark.parametrize(("kind", "error", "seen"), [(1, 5, 5), (2, 28, 28), (77, 0, 22)])
def test_any_error_chunk_fails_the_request(kind, error, seen):
    failure = chunk(2**15 + kind, struct.pack(">IH", error, 2) + b"no" + bytes(8))
    finished, _ = read_replies([data_chunk(100, b"x" * 12) + failure + END])
    assert (finished[1].error, finished[1].message) == (seen, "no")
