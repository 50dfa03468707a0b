"""The header of an overlay file, and where the rest of that file lies.

After the header comes a map with one bit for each sector of the array, least significant first,
and then the sectors themselves, each at its own offset. Both are sparse.
"""

import struct
import zlib
from dataclasses import dataclass

from nbdraid.ondisk import SECTOR_BYTES, FormatError

MAGIC = b"nbdraidO"
HEADER_BYTES = 4096
FORMAT_VERSION = 1

_BODY = struct.Struct("<8sI16s16sQ")
_ALIGNMENT_BYTES = 1 << 20


@dataclass(frozen=True)
class OverlayHeader:
    """Says which array, in which state, an overlay file holds changes to."""

    array_uuid: bytes
    state: bytes  # a digest of the array's state: an overlay is refused once that has changed
    size_bytes: int

    @property
    def map_bytes(self) -> int:
        return -(-self.size_bytes // (8 * SECTOR_BYTES))

    @property
    def data_offset(self) -> int:
        return -(-(HEADER_BYTES + self.map_bytes) // _ALIGNMENT_BYTES) * _ALIGNMENT_BYTES

    @property
    def file_bytes(self) -> int:
        return self.data_offset + self.size_bytes


def encode_overlay_header(header: OverlayHeader) -> bytes:
    body = _BODY.pack(MAGIC, FORMAT_VERSION, header.array_uuid, header.state, header.size_bytes)
    return (body + zlib.crc32(body).to_bytes(4, "little")).ljust(HEADER_BYTES, b"\0")


def decode_overlay_header(block: bytes) -> OverlayHeader:
    if not block.startswith(MAGIC):
        raise FormatError("it exists, and is not an overlay")
    body, checksum = block[: _BODY.size], block[_BODY.size : _BODY.size + 4]
    if checksum != zlib.crc32(body).to_bytes(4, "little"):
        raise FormatError("its header is damaged")
    _, version, array_uuid, state, size_bytes = _BODY.unpack(body)
    if version != FORMAT_VERSION:
        raise FormatError(f"it has format {version}, which a newer nbdraid wrote")
    return OverlayHeader(array_uuid, state, size_bytes)
