"""Look at, and damage, the member images of an array that nobody is serving."""

from nbdraid.array.scan.probe import layout_of
from nbdraid.ondisk.superblock import decode_superblock

SUPERBLOCK_OFFSET = 4096
PAGE_BYTES = 4096


def read_at(path, offset, length):
    with open(path, "rb") as image:
        image.seek(offset)
        return image.read(length)


def superblock(path):
    block = read_at(path, SUPERBLOCK_OFFSET, PAGE_BYTES)
    return decode_superblock(block, version="1.2", offset=SUPERBLOCK_OFFSET)


def is_dirty(path):
    return superblock(path).resync_offset_bytes is not None


def blank(path, size_bytes):
    with open(path, "wb") as image:
        image.truncate(size_bytes)
    return path


class Tear:
    """Spoils a page of the last parity or copy in the stripe at an offset, as a crash might."""

    def __init__(self, members, array_offset):
        by_slot = {superblock(path).role: path for path in members}
        layout = layout_of(superblock(members[0]), {})
        index, base = layout.locate(array_offset // layout.stripe_bytes)
        placement = layout.placements[index]
        self.path = by_slot[placement.slots[-1]]
        self.offset = superblock(self.path).data_offset_bytes + base + placement.offsets[-1]
        self.right = read_at(self.path, self.offset, PAGE_BYTES)
        with open(self.path, "r+b") as image:
            image.seek(self.offset)
            image.write(bytes(byte ^ 0xFF for byte in self.right))

    @property
    def is_mended(self):
        return read_at(self.path, self.offset, PAGE_BYTES) == self.right
