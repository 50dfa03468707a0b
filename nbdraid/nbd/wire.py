"""The numbers and message layouts of the NBD protocol, shared by the server and the client."""

from dataclasses import dataclass
from enum import Enum, IntEnum
from struct import Struct

DEFAULT_PORT = 10809
PAYLOAD_BYTES_MAX = 32 << 20
STRING_BYTES_MAX = 4096

GREETING_MAGIC = b"NBDMAGIC"
OPTION_MAGIC = b"IHAVEOPT"
OPTION_REPLY_MAGIC = 0x3E889045565A9
REQUEST_MAGIC = 0x25609513
EXTENDED_REQUEST_MAGIC = 0x21E41C71
SIMPLE_REPLY_MAGIC = 0x67446698
STRUCTURED_REPLY_MAGIC = 0x668E33EF
EXTENDED_REPLY_MAGIC = 0x6E8A278C

GREETING = Struct(">8s8sH")  # two magics, handshake flags
OPTION = Struct(">8sII")  # magic, option, length
OPTION_REPLY = Struct(">QIII")  # magic, option, reply type, length
EXPORT_DETAILS = Struct(">QH")  # size, transmission flags
BLOCK_SIZES = Struct(">III")  # minimum, preferred, maximum payload
REQUEST = Struct(">IHHQQI")  # magic, flags, command, cookie, offset, length
EXTENDED_REQUEST = Struct(">IHHQQQ")
SIMPLE_REPLY = Struct(">IIQ")  # magic, error, cookie
STRUCTURED_REPLY = Struct(">IHHQI")  # magic, flags, chunk type, cookie, length
EXTENDED_REPLY = Struct(">IHHQQQ")  # the same, with the request's offset before the length
U16, U32, U64 = Struct(">H"), Struct(">I"), Struct(">Q")

# Handshake flags, in both directions.
FIXED_NEWSTYLE = 1 << 0
NO_ZEROES = 1 << 1
EXPORT_NAME_PADDING_BYTES = 124

# Transmission flags. Flags are plain integers because arithmetic on IntFlag is slow.
HAS_FLAGS = 1 << 0
READ_ONLY = 1 << 1
SEND_FLUSH = 1 << 2
SEND_FUA = 1 << 3
SEND_TRIM = 1 << 5
SEND_WRITE_ZEROES = 1 << 6
SEND_DF = 1 << 7
CAN_MULTI_CONN = 1 << 8
SEND_CACHE = 1 << 10
SEND_FAST_ZERO = 1 << 11

# Commands.
READ, WRITE, DISC, FLUSH, TRIM, CACHE, WRITE_ZEROES, BLOCK_STATUS = range(8)

# Command flags.
FUA = 1 << 0
NO_HOLE = 1 << 1
DF = 1 << 2
REQ_ONE = 1 << 3
FAST_ZERO = 1 << 4
PAYLOAD_LEN = 1 << 5

# Reply chunks: the one flag, then the types.
DONE = 1 << 0
CHUNK_NONE = 0
CHUNK_DATA = 1
CHUNK_HOLE = 2
CHUNK_STATUS = 5
CHUNK_STATUS_EXTENDED = 6
CHUNK_ERROR_BIT = 1 << 15
CHUNK_ERROR = CHUNK_ERROR_BIT + 1

ALLOCATION_CONTEXT = b"base:allocation"
STATE_HOLE = 1 << 0
STATE_ZERO = 1 << 1


class Option(IntEnum):
    """The specification's NBD_OPT_* numbers, and two of our own, far above them."""

    EXPORT_NAME = 1
    ABORT = 2
    LIST = 3
    STARTTLS = 5
    INFO = 6
    GO = 7
    STRUCTURED_REPLY = 8
    LIST_META_CONTEXT = 9
    SET_META_CONTEXT = 10
    EXTENDED_HEADERS = 11
    ATTACH = 0x6E720001
    WATCH = 0x6E720002


OPTION_ERROR_BIT = 1 << 31


class OptionReply(IntEnum):
    """The specification's NBD_REP_* numbers, and the reply to our own options."""

    ACK = 1
    SERVER = 2
    INFO = 3
    META_CONTEXT = 4
    JSON = 0x6E720001
    ERR_UNSUP = OPTION_ERROR_BIT + 1
    ERR_POLICY = OPTION_ERROR_BIT + 2
    ERR_INVALID = OPTION_ERROR_BIT + 3
    ERR_TLS_REQD = OPTION_ERROR_BIT + 5
    ERR_UNKNOWN = OPTION_ERROR_BIT + 6
    ERR_SHUTDOWN = OPTION_ERROR_BIT + 7
    ERR_TOO_BIG = OPTION_ERROR_BIT + 9
    ERR_EXT_HEADER_REQD = OPTION_ERROR_BIT + 10


class Info(IntEnum):
    """The specification's NBD_INFO_* numbers."""

    EXPORT = 0
    NAME = 1
    BLOCK_SIZE = 3


class Error(IntEnum):
    """The only error values allowed on the wire. They need not equal this host's errno."""

    EPERM = 1
    EIO = 5
    ENOMEM = 12
    EINVAL = 22
    ENOSPC = 28
    EOVERFLOW = 75
    ENOTSUP = 95
    ESHUTDOWN = 108


class Style(Enum):
    """The form of the headers in the transmission phase."""

    SIMPLE = "simple"
    STRUCTURED = "structured"
    EXTENDED = "extended"


@dataclass(frozen=True, slots=True)
class Session:
    """What a handshake has settled, as the client knows it."""

    size_bytes: int
    flags: int
    style: Style = Style.SIMPLE
    allocation_context: int | None = None  # the id of base:allocation, if it was selected
    block_bytes_min: int = 1
    payload_bytes_max: int = PAYLOAD_BYTES_MAX


@dataclass(frozen=True)
class ServerSession:
    """What a handshake has settled, as the server keeps it.

    The size is left out: only the export holds it, so it can grow under an open connection.
    """

    flags: int
    style: Style = Style.SIMPLE
    allocation_context: int | None = None  # the id of base:allocation, if it was selected


class ProtocolError(Exception):
    """The peer has broken the protocol, or has refused us, so the connection cannot go on."""


def sized(data: bytes) -> bytes:
    """Prefix `data` with its length."""
    return U32.pack(len(data)) + data
