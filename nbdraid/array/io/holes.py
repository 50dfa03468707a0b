"""Holes in the members: finding them, and making them.

A stripe is a hole when its cells on enough members are, since every cell is then zero.
"""

import errno
from collections.abc import Iterable
from functools import partial

from nbdraid.array.io.engine import Engine
from nbdraid.array.state.jobs import member_spans, stripes_of, stripes_touching
from nbdraid.array.state.member import Member
from nbdraid.array.state.transitions import State
from nbdraid.array.state.write_hooks import Change
from nbdraid.layout import Layout
from nbdraid.ranges import Range, RangeSet

# Each step holds its stripes locked, and must end well within a member's timeout.
PUNCH_STEP_BYTES = 256 << 20
FILL_STEP_BYTES = 16 << 20


def _owed(member: Member, start: int, end: int) -> list[Range]:
    return [(write.start, write.end) for write in member.owed.within(start, end)]


async def data_stripes(layout: Layout, members: Iterable[Member], start: int, end: int) -> RangeSet:
    """Those of stripes [start, end) that are not certain to be holes on all these members."""
    spans, found = member_spans(layout, start, end), RangeSet()
    queries = [
        (
            member,
            member.slot,
            low,
            high,
            _owed(member, low, high),
            member.data_ranges(low, high - low),
        )
        for member in members
        if member.slot is not None
        for low, high in spans[member.slot]
    ]
    for member, slot, low, high, owed, query in queries:
        answer = await query
        if isinstance(answer, OSError):
            return RangeSet([(start, end)])
        stored = [(a - member.data_offset, b - member.data_offset) for a, b in answer]
        stored += member.bad.within(low, high) + owed
        for stripes in stripes_touching(layout, slot, stored, (start, end)):
            found.add(*stripes)
    return found


async def used_stripes(engine: Engine, start: int, end: int) -> RangeSet:
    """Those of the stripes that may not read as zero."""
    table = engine.table
    if not table.survives:
        return RangeSet([(start, end)])
    active = [member for member in table.slots if member.state is State.ACTIVE]
    found = await data_stripes(engine.layout, active, start, end)
    if table.is_dirty_degraded:
        for stripes in table.unsynced.within(start, end):
            found.add(*stripes)
    return found


async def extents(engine: Engine, offset: int, length: int) -> list[tuple[int, bool]]:
    """The length of each extent, and whether it reads as zero."""
    engine.check_range(offset, length)
    stripe_bytes, at, end = engine.layout.stripe_bytes, offset, offset + length
    found = []
    for first, beyond in await used_stripes(engine, *stripes_of(engine.layout, offset, length)):
        low, high = max(first * stripe_bytes, offset), min(beyond * stripe_bytes, end)
        found += [(low - at, True), (high - low, False)]
        at = high
    return [extent for extent in [*found, (end - at, True)] if extent[0]]


def can_punch(engine: Engine) -> bool:
    return all(member.disk.zeroes_quickly for member in engine.table.data_members())


async def zero(engine: Engine, offset: int, length: int, *, allocate: bool, fast: bool) -> None:
    """Whole stripes are zeroed on the members themselves. The edges are ordinary writes."""
    engine.check_range(offset, length)
    is_quick = can_punch(engine) and not allocate
    if fast and not is_quick:
        raise OSError(errno.ENOTSUP, "zeroing is no faster than writing here")
    stripe_bytes = engine.layout.stripe_bytes
    start, end = -(-offset // stripe_bytes), (offset + length) // stripe_bytes
    edges = [(offset, offset + length)]
    if start <= end:
        edges = [(offset, start * stripe_bytes), (end * stripe_bytes, offset + length)]
    step = max(1, (PUNCH_STEP_BYTES if is_quick else FILL_STEP_BYTES) // stripe_bytes)
    for first in range(start, end, step):
        beyond = min(first + step, end)
        zero_locked = partial(_zero_locked, engine, first, beyond, allocate)
        await engine.change(first, beyond, zero_locked, frees_space=is_quick)
    for low, high in edges:
        stripes = stripes_of(engine.layout, low, high - low)
        if low < high and (allocate or await used_stripes(engine, *stripes)):
            for at in range(low, high, FILL_STEP_BYTES):
                await engine.write(at, bytes(min(FILL_STEP_BYTES, high - at)))


async def trim(engine: Engine, offset: int, length: int) -> None:
    """A hint: it is dropped where it would be slow, or would itself need space."""
    engine.check_range(offset, length)
    if can_punch(engine):
        try:
            await zero(engine, offset, length, allocate=False, fast=False)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise


async def _zero_locked(engine: Engine, start: int, end: int, allocate: bool) -> None:
    assert engine.locks.is_held(start, end, exclusive=True)
    layout, changes = engine.layout, []
    spans = member_spans(layout, start, end)
    for member in engine.table.data_members():
        assert member.slot is not None
        held = spans[member.slot]
        if member.state is State.REBUILDING:
            # Only what it holds: replayed later, the rest would undo the rebuild's work.
            held = RangeSet(held.within(0, member.rebuilt_bytes))
            for span in member_spans(layout, start, min(end, member.rebuilt_stripes))[member.slot]:
                held.add(*span)
        changes += [Change(member, low, high - low, None) for low, high in held]
    await engine.executor.commit(changes, allocate=allocate)
    engine.table.note_synced(start, end)
