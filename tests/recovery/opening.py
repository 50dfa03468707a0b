"""Open images as `serve` does, without the wait for a new process."""

import errno
import hashlib
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from nbdraid.array.assembly.assemble import Options
from nbdraid.array.ownership.owner import Owner
from nbdraid.errors import OperatorError
from nbdraid.ranges import RangeSet
from nbdraid.service.members.sources import MemberAccess
from nbdraid.service.recovery import examination
from nbdraid.service.recovery.opening import Recovery, open_array


@asynccontextmanager
async def opened(paths, *, read_only=True, force=False, **recovery):
    options = Options(read_only=read_only, force=force, sweep_seconds=None)
    names, access = list(map(str, paths)), MemberAccess(read_only=read_only)
    owner = Owner(options.member_timeout_seconds)
    result = await open_array(names, Recovery(**recovery), access, options, owner)
    try:
        yield result
    finally:
        await result.array.close()


async def contents(paths, **options):
    async with opened(paths, **options) as result:
        return bytes(await result.array.read(0, result.array.size_bytes))


async def refusal(paths, **options):
    with pytest.raises(OperatorError) as caught:
        await contents(paths, **options)
    return str(caught.value)


async def unreadable(paths, expected, step=4096, **options):
    """The ranges that give EIO, to the sector. All the rest must be right."""
    found = RangeSet()

    async def check(array, offset, length):
        try:
            assert await array.read(offset, length) == expected[offset : offset + length]
        except OSError as error:
            assert error.errno == errno.EIO
            if length == 512:
                found.add(offset, offset + length)
            for at in range(offset, offset + length, 512) if length > 512 else ():
                await check(array, at, 512)

    async with opened(paths, **options) as result:
        assert result.array.size_bytes == len(expected)
        for offset in range(0, len(expected), step):
            await check(result.array, offset, min(step, len(expected) - offset))
    return found


async def examined(paths):
    """The one array among the paths."""
    (array,) = (await examination.examine(list(map(str, paths))))["arrays"]
    return array


def lost_in(array):
    return RangeSet((each["offset"], each["offset"] + each["length"]) for each in array["lost"])


def digests(paths):
    return [hashlib.sha1(Path(path).read_bytes()).digest() for path in paths]


def overwrite(path, offset, data):
    with open(path, "r+b") as image:
        image.seek(offset)
        image.write(data)


def punch(path, *gaps, map_path=None):
    """Leave the image and its map as ddrescue would, had it failed on these ranges."""
    lines, at = ["0x0 + 1"], 0
    for start, end in RangeSet(gaps):
        overwrite(path, start, bytes(end - start))
        lines += [f"{at:#x} {start - at:#x} +"] * (start > at) + [f"{start:#x} {end - start:#x} -"]
        at = end
    if at < (size_bytes := path.stat().st_size):
        lines.append(f"{at:#x} {size_bytes - at:#x} +")
    map_path = map_path or path.with_suffix(".map")
    map_path.write_text("\n".join(lines) + "\n")
    return map_path
