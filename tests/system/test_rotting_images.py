"""Bytes change in the image files under a running server, and no client ever sees them."""

import os

import pytest

from nbdraid.layout import build_layout, tolerance
from tests.system.members import superblock
from tests.system.subject import KIB, Subject

CHUNK = 16 * KIB
BLOCK = 4 * KIB
LEVELS = [
    ("1", 3),
    ("3", 3),
    ("4", 3),
    ("5", 4),
    ("6", 5),
    ("10", 4),
    ("sspiral", 6),
    ("triple", 6),
]


class Rot:
    """Damages stripes, and knows which: each is repaired before it is damaged again."""

    def __init__(self, array, level):
        self.array, self.paths = array, array.members[:]
        self.layout = build_layout(
            level,
            len(self.paths),
            chunk_bytes=CHUNK,
            member_bytes=superblock(self.paths[0]).size_bytes,
        )
        assert self.layout.size_bytes == len(array.model)

    def spread(self, stripes, lost=frozenset()):
        """In each stripe, all the cells that can be spared, in the same rows."""
        layout, chance = self.layout, self.array.random
        origins = [superblock(path).data_offset_bytes for path in self.paths]
        for stripe in stripes:
            index, base = layout.locate(stripe)
            placement, row = layout.placements[index], chance.randrange(layout.unit_bytes)
            cells = [c for c, slot in enumerate(placement.slots) if slot not in lost]
            count = tolerance(layout) - len(placement.slots) + len(cells)
            length = min(chance.choice([1, 512, 2 * BLOCK]), layout.unit_bytes - row)
            for cell in chance.sample(cells, count):
                slot = placement.slots[cell]
                with open(self.paths[slot], "r+b", buffering=0) as image:
                    at = origins[slot] + base + placement.offsets[cell] + row
                    old = os.pread(image.fileno(), length, at)
                    os.pwrite(image.fileno(), bytes(byte ^ 0x5A for byte in old), at)


def read_and_write(array):
    chance, size = array.random, len(array.model)
    with array.connect() as client:
        for _ in range(60):
            grain = chance.choice([512, BLOCK, BLOCK])
            offset = chance.randrange(size // grain) * grain
            end = min(offset + chance.randint(1, 9) * grain, size)
            if chance.random() < 0.6:
                array.model[offset:end] = data = chance.randbytes(end - offset)
                client.write(offset, data)
            else:
                assert client.read(offset, end - offset) == array.model[offset:end]


def repair(array):
    array.call("scrub", repair=True)
    status = array.settle()
    assert not status["scrub"]["unrecoverable"] and not status["lost"]
    array.check_redundancy()


@pytest.mark.parametrize(("level", "members"), LEVELS)
def test_no_client_reads_a_wrong_byte(short_tmp, level, members):
    chunk = () if level in ("1", "3") else ("--chunk", CHUNK)
    with Subject(short_tmp).create(level, members, "768K", *chunk) as array:
        array.scribble()
        rot = Rot(array, level)
        every = range(rot.layout.stripes)

        rot.spread(every)
        read_and_write(array)
        array.check()
        assert any(member["checksum_errors"] for member in array.status()["members"])
        repair(array)

        array.call("fail", slot=1)
        rot.spread(every, lost={1})
        array.run("rate-limit", "16K")
        rot.paths[1] = array.add()
        read_and_write(array)
        assert array.status()["state"] == "rebuilding"
        array.run("rate-limit", "0")
        assert array.settle()["state"] == "optimal"
        array.check()
        repair(array)

        rot.spread(every)  # the newcomer too, whose table the rebuild has made
    with array.serve():
        array.check()
        repair(array)
