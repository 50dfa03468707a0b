"""Writes go to the overlay, and the members stay as they are."""

import asyncio
import errno
import os
import random
import stat
from contextlib import asynccontextmanager

import pytest

from nbdraid.disk.memory import MemoryDisk
from nbdraid.errors import OperatorError
from nbdraid.ondisk.overlay import OverlayHeader
from nbdraid.service.recovery.overlay import Overlay, open_overlay
from tests.recovery.md_arrays import KIB, MIB
from tests.recovery.opening import contents, digests, opened, overwrite, punch
from tests.support.mounts import fill, small_tmpfs


@asynccontextmanager
async def overlaid(members, path):
    async with opened(members) as result:
        names = list(map(str, members))
        overlay = await open_overlay(str(path), result.array, result.overlay_header, names)
        try:
            yield overlay
        finally:
            await overlay.close()


async def check(overlay, model, generator):
    assert await overlay.read(0, len(model)) == model
    for _ in range(100):
        offset, into = generator.randrange(len(model) - 700), bytearray(700)
        if overlay.try_read(offset, memoryview(into)):
            assert into == model[offset : offset + 700]


async def test_changes_of_any_shape_survive_restarts(md_arrays, tmp_path):
    members, path = md_arrays.members("raid5-1.0")[1:], tmp_path / "scratch"
    model, before, generator = (
        bytearray(md_arrays.contents("raid5-1.0")),
        digests(members),
        random.Random(4),
    )
    for _ in range(3):
        async with overlaid(members, path) as overlay:
            await check(overlay, model, generator)
            for _ in range(60):
                length = generator.choice([1, 511, 512, 513, 4096, 20_000])
                offset = generator.choice([generator.randrange(MIB), 0, len(model) - length])
                data = generator.choice([generator.randbytes(length), bytes(length)])
                if any(data):
                    await overlay.write(offset, data)
                else:
                    await overlay.zero(offset, length, allocate=length == 4096, fast=False)
                await overlay.trim(0, len(model))
                model[offset : offset + length] = data
            await check(overlay, model, generator)
    assert digests(members) == before
    status = path.stat()
    assert stat.S_IMODE(status.st_mode) == 0o600 and status.st_blocks * 512 < len(model) // 2


class Cached(MemoryDisk):
    """A disk that is sometimes slow, and can show what a power cut could leave on it."""

    def __init__(self, size_bytes, generator):
        super().__init__(size_bytes, inline=False)
        self._generator, self.durable, self.cached = generator, [], []

    async def _dawdle(self):
        for _ in range(self._generator.randrange(4)):
            await asyncio.sleep(0)

    async def write(self, offset, parts, *, fua=False):
        await self._dawdle()
        self.poke(offset, data := b"".join(parts))
        self.cached.append((offset, data))

    async def flush(self):
        covered = len(self.cached)
        await self._dawdle()
        self.durable += self.cached[:covered]
        del self.cached[:covered]

    def after_power_cut(self):
        disk = MemoryDisk(self.size_bytes)
        for offset, data in self.durable + [
            c for c in self.cached if self._generator.random() < 0.5
        ]:
            disk.poke(offset, data)
        return disk


async def test_concurrent_writes_within_sectors_and_power_cuts(md_arrays):
    original, generator = md_arrays.contents("raid1")[: 16 * KIB], random.Random(5)
    async with opened(md_arrays.members("raid1")) as result:
        header = result.overlay_header
        scratch = Cached(header.file_bytes, generator)
        overlay, flushed = Overlay(result.array, scratch, header), set()
        changed = bytes(byte ^ 0xFF for byte in original)

        async def change(offset):
            for _ in range(generator.randrange(300)):
                await asyncio.sleep(0)
            await overlay.write(offset, changed[offset : offset + 128])
            if generator.random() < 0.5:
                await overlay.flush()
                flushed.add(offset)

        offsets = range(0, len(original), 128)
        changes, cuts = asyncio.gather(*map(change, offsets)), []
        while not changes.done():
            await asyncio.sleep(0)
            cuts.append((scratch.after_power_cut(), set(flushed)))
        assert await overlay.read(0, len(original)) == changed
        for disk, promised in cuts:
            revived = Overlay(result.array, disk, header)
            await revived.load()
            found = await revived.read(0, len(original))
            for at in offsets:
                span = slice(at, at + 128)
                assert found[span] == changed[span] or (
                    at not in promised and found[span] == original[span]
                )


async def test_a_lost_sector_can_be_overwritten_but_not_in_part(md_arrays, tmp_path):
    members = md_arrays.copy("raid0")
    punch(members[0], (MIB, MIB + 1024))
    async with overlaid(members, tmp_path / "scratch") as overlay:
        await overlay.write(0, b"x" * 512)
        assert await overlay.read(0, 512) == b"x" * 512
        for attempt in (overlay.write(600, b"x"), overlay.read(512, 512)):
            with pytest.raises(OSError) as caught:
                await attempt
            assert caught.value.errno == errno.EIO


async def test_a_written_hole_is_data(md_arrays, tmp_path):
    members = md_arrays.copy("raid1")[:1]
    size_bytes = members[0].stat().st_size
    os.truncate(members[0], MIB)
    os.truncate(members[0], size_bytes)
    async with overlaid(members, tmp_path / "scratch") as overlay:
        await overlay.write(4096, b"x")
        assert await overlay.extents(0, 8192) == [(4096, True)]
        assert await overlay.extents(4096, 8192) == [(512, False)]


async def test_a_full_disk_loses_nothing_that_was_flushed(md_arrays):
    members = md_arrays.members("raid1")
    with small_tmpfs(MIB) as folder:
        async with overlaid(members, folder / "scratch") as overlay:
            await overlay.write(0, b"x" * 512)
            ballast = fill(folder)
            for attempt in (overlay.write(64 * KIB, b"y" * 512), overlay.flush()):
                with pytest.raises(OSError) as caught:
                    await attempt
                assert caught.value.errno == errno.ENOSPC
            ballast.unlink()
        async with overlaid(members, folder / "scratch") as overlay:
            assert (
                await overlay.read(0, 128 * KIB)
                == b"x" * 512 + md_arrays.contents("raid1")[512 : 128 * KIB]
            )


async def test_the_map_of_a_large_array_is_kept_sparse(tmp_path):
    base, path = MemoryDisk(4 << 40), tmp_path / "scratch"
    header = OverlayHeader(bytes(16), bytes(16), base.size_bytes)
    overlay = await open_overlay(str(path), base, header, [])
    await overlay.write(base.size_bytes - 1, b"x")
    await overlay.zero(1 << 40, 3 << 30, allocate=False, fast=True)
    await overlay.close()
    base.poke((1 << 40) + (3 << 30) - 1, b"ab")
    overlay = await open_overlay(str(path), base, header, [])
    assert await overlay.read(base.size_bytes - 2, 2) == b"\0x"
    assert await overlay.read((1 << 40) + (3 << 30) - 1, 2) == b"\0b"
    await overlay.close()
    assert path.stat().st_blocks * 512 < 2 * MIB


async def test_a_file_that_is_not_this_arrays_overlay_is_left_alone(md_arrays, tmp_path):
    members, path, notes = md_arrays.copy("raid4"), tmp_path / "scratch", tmp_path / "notes"

    async def refused(paths, file, words):
        before = file.is_file() and digests([file])
        with pytest.raises(OperatorError, match=words):
            async with overlaid(paths, file):
                pass
        assert before == (file.is_file() and digests([file]))

    notes.write_text("notes")
    os.link(members[0], tmp_path / "alias")
    await refused(members, notes, "is not an overlay")
    await refused(members, tmp_path / "alias", "one of the members")
    await refused(members[1:], members[0], "is not an overlay")
    await refused(members, tmp_path, "not a regular file")
    await refused(members, tmp_path / "no/such", "cannot create")
    path.touch(0o644)
    async with overlaid(members, path):
        await refused(members, path, "in use")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    async with overlaid([*members, path], path):  # as a glob would have it
        pass
    await refused(md_arrays.members("spare"), path, "another array")
    await contents(members, read_only=False)
    await refused(members, path, "has changed")
    os.truncate(path, path.stat().st_size - 1)
    await refused(md_arrays.members("raid4"), path, "cut short")
    overwrite(path, 20, b"damage")
    await refused(members, path, "damaged")
