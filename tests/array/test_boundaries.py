"""A bad call, or a defect of ours, stops that request and fails no member."""

import errno

import pytest

from nbdraid.array.state.jobs import whole_stripe
from nbdraid.errors import DefectError
from tests.support.arrays import CHUNK, GEOMETRIES, Rig, geometry_id

RAID5 = ("5", 4, "")
CALLS = {
    "read": lambda array, offset, length: array.read(offset, length),
    "write": lambda array, offset, length: array.write(offset, bytes(length)),
    "zero": lambda array, offset, length: array.zero(offset, length),
    "trim": lambda array, offset, length: array.trim(offset, length),
    "extents": lambda array, offset, length: array.extents(offset, length),
    "prefetch": lambda array, offset, length: array.prefetch(offset, length),
}


def defect(*arguments, **options):
    raise ZeroDivisionError


async def assert_unharmed(rig):
    assert rig.state == "optimal"
    assert not any(member.errors for member in rig.table.slots)
    await rig.check()


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=geometry_id)
async def test_a_range_outside_the_array_is_refused(geometry):
    rig = await Rig(geometry, size=1).start(fill=True)
    size, stripe = rig.array.size_bytes, rig.array.stripe_bytes
    for offset, length in [(size, stripe), (size - 1, 2), (size + stripe, 1), (-CHUNK, CHUNK)]:
        assert not rig.array.try_read(offset, memoryview(bytearray(length)))
        assert not rig.array.try_write(offset, memoryview(bytes(length)))
        for call in CALLS.values():
            with pytest.raises(OSError) as caught:
                await call(rig.array, offset, length)
            assert caught.value.errno == errno.EINVAL
    await assert_unharmed(rig)


@pytest.mark.parametrize("operation", ["read", "reserve", "write", "flush"])
async def test_a_defect_below_a_member_stops_only_that_request(operation, monkeypatch):
    rig = await Rig(RAID5).start(fill=True)
    for disk in rig.disks:
        disk.inline = False
    with monkeypatch.context() as patch, pytest.raises(DefectError):
        patch.setattr(rig.disks[0], operation, defect)
        await rig.array.write(0, bytes(rig.model[:512]))
        await rig.array.flush()
    await rig.array.flush()
    await assert_unharmed(rig)


async def test_an_access_outside_a_member_is_no_fault_of_the_member():
    rig = await Rig(RAID5).start(fill=True)
    member = rig.table.slots[0]
    assert isinstance(await member.write(member.disk.size_bytes, [b"x"]), DefectError)
    with pytest.raises(AssertionError, match="metadata"):
        member.write(-1, [b"x"])
    await assert_unharmed(rig)


async def test_work_that_needs_a_lock_checks_for_it():
    rig = await Rig(RAID5).start(fill=True)
    engine = rig.array.engine
    with pytest.raises(AssertionError):
        await engine.sync_locked(0, 1)
    async with engine.locks.hold(0, 1, exclusive=False):
        with pytest.raises(AssertionError):
            await engine.restore_locked(whole_stripe(rig.layout, 0))
    async with engine.locks.hold(0, 1, exclusive=True):
        await engine.sync_locked(0, 1)
        with pytest.raises(AssertionError):
            await engine.sync_locked(0, 2)
    await assert_unharmed(rig)
