"""Holes in the members: finding them, and making them.

A stripe is a hole when its cells on enough members are, since every cell is then zero.
"""

import asyncio
import errno
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from nbdraid.array.io.engine import Engine
from nbdraid.array.state.jobs import array_ranges, member_spans, stripes_of, stripes_touching
from nbdraid.array.state.member import Member, all_done
from nbdraid.array.state.transitions import State
from nbdraid.array.state.write_hooks import Change, LayoutChanged
from nbdraid.disk.common import DATA_RANGES_MAX
from nbdraid.layout import Layout, Reshaping
from nbdraid.ranges import Range, RangeSet

# Each step holds its stripes locked, and must end well within a member's timeout.
PUNCH_STEP_BYTES = 256 << 20
FILL_STEP_BYTES = 16 << 20
_LOOKS_PER_TURN = 64  # of the event loop


def _owed(member: Member, start: int, end: int) -> list[Range]:
    return [(write.start, write.end) for write in member.owed.within(start, end)]


class _Survey(NamedTuple):
    """Where some members may hold anything but zeroes, within a range of stripes."""

    stored: dict[int, list[Range]]  # by slot, from the data start
    stripes: RangeSet
    exact_until: int  # from this stripe on, a member's list of ranges was cut short


async def _survey(layout: Layout, members: Iterable[Member], start: int, end: int) -> _Survey:
    spans, found, exact_until = member_spans(layout, start, end), RangeSet(), end
    by_slot: dict[int, list[Range]] = {}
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
            return _Survey({}, RangeSet([(start, end)]), end)
        stored = [(a - member.data_offset, b - member.data_offset) for a, b in answer]
        if len(stored) >= DATA_RANGES_MAX:
            unknown = stripes_touching(layout, slot, stored[-1:], (start, end))
            exact_until = min(exact_until, unknown.next_from(start, default=end))
        stored += member.bad.within(low, high) + owed
        by_slot.setdefault(slot, []).extend(stored)
        for stripes in stripes_touching(layout, slot, stored, (start, end)):
            found.add(*stripes)
    return _Survey(by_slot, found, exact_until)


async def data_stripes(layout: Layout, members: Iterable[Member], start: int, end: int) -> RangeSet:
    """Those of stripes [start, end) that are not certain to be holes on all these members."""
    return (await _survey(layout, members, start, end)).stripes


async def _survey_array(engine: Engine, start: int, end: int) -> _Survey:
    table = engine.table
    if not table.survives:
        return _Survey({}, RangeSet([(start, end)]), end)
    active = [member for member in table.slots if member.state is State.ACTIVE]
    survey = await _survey(engine.layout, active, start, end)
    if table.is_dirty_degraded:
        for stripes in table.unsynced.within(start, end):
            survey.stripes.add(*stripes)
    return survey


async def used_stripes(engine: Engine, start: int, end: int) -> RangeSet:
    """Those of the stripes that may not read as zero."""
    used = (await _survey_array(engine, start, end)).stripes
    if isinstance(engine.layout, Reshaping):
        used.remove(*engine.layout.vacant)
    return used


def _are_whole(layout: Layout, stored: dict[int, RangeSet], start: int, end: int) -> bool:
    """Whether these stripes have no hole on any of the members."""
    if end - start > 1:
        spans = member_spans(layout, start, end)
        return all(stored[slot].covers(*span) for slot in stored for span in spans[slot])
    index, base = layout.locate(start)
    placement = layout.placements[index]
    return all(
        stored[slot].covers(base + offset, base + offset + layout.unit_bytes)
        for slot, offset in zip(placement.slots, placement.offsets, strict=True)
        if slot in stored
    )


async def _data_in_stripe(engine: Engine, stored: dict[int, RangeSet], stripe: int) -> list[Range]:
    """A unit holds data where a copy of it does. With no copy in service, where any cell does."""
    layout = engine.layout
    index, base = layout.locate(stripe)
    placement = layout.placements[index]
    every: list[Range] = []
    by_content: dict[tuple[int, ...], list[Range]] = {}
    for code, slot, offset in zip(placement.code, placement.slots, placement.offsets, strict=True):
        if slot in stored:
            top = base + offset
            rows = [
                (a - top, b - top) for a, b in stored[slot].within(top, top + layout.unit_bytes)
            ]
            by_content.setdefault(code, []).extend(rows)
            every += rows
    has_checksums = any(member.checksums for member in engine.table.data_members())
    found, doubtful = [], RangeSet(every if has_checksums else ())
    for unit in range(layout.data_units):
        own = by_content.get(placement.code[unit], every)
        found += [array_ranges(layout, stripe, unit, *rows) for rows in own]
        # A hole beside data in the same rows may be damage, which a read would put right.
        for low, high in _without(doubtful, own):
            span = array_ranges(layout, stripe, unit, low, high)
            if not await _reads_as_zero(engine, *span):
                found.append(span)
    return found


def _without(ranges: RangeSet, others: list[Range]) -> RangeSet:
    rest = RangeSet(ranges)
    for span in others:
        rest.remove(*span)
    return rest


async def _reads_as_zero(engine: Engine, start: int, end: int) -> bool:
    try:
        return start == end or await engine.read(start, end - start) == bytes(end - start)
    except OSError:
        return False


async def _array_data(engine: Engine, offset: int, length: int) -> tuple[list[Range], int]:
    """The bytes that may not read as zero, and where that answer ends: after a stripe at least.

    To a client, data is also space that a write cannot lack. So a stripe is looked into, unless it
    is whole on every member.
    """
    layout = engine.layout
    if not isinstance(layout, Reshaping):  # in which a row can be vacated and zeroed at any time
        found = await _find_data(engine, offset, length)
        if layout is engine.layout:
            return found
    return [(offset, offset + length)], offset + length


async def _find_data(engine: Engine, offset: int, length: int) -> tuple[list[Range], int]:
    layout, (start, end) = engine.layout, stripes_of(engine.layout, offset, length)
    unsynced = RangeSet(engine.table.unsynced.within(start, end))
    survey = await _survey_array(engine, start, end)
    stored = {slot: RangeSet(ranges) for slot, ranges in survey.stored.items()}
    end, found, looks = max(survey.exact_until, start + 1), RangeSet(), 0
    waiting = survey.stripes.within(start, end)[::-1]
    while waiting and layout is engine.layout:
        low, high = waiting.pop()
        if unsynced.covers(low, high) or _are_whole(layout, stored, low, high):
            found.add(low * layout.stripe_bytes, high * layout.stripe_bytes)
        elif high - low > 1:
            waiting += [((low + high) // 2, high), (low, (low + high) // 2)]
        else:
            for span in await _data_in_stripe(engine, stored, low):
                found.add(*span)
        if (looks := looks + 1) % _LOOKS_PER_TURN == 0:
            await asyncio.sleep(0)
        if waiting and len(found) >= DATA_RANGES_MAX:
            end = waiting[-1][0]
            break
    beyond = min(end * layout.stripe_bytes, offset + length)
    return found.within(offset, beyond), beyond


async def extents(engine: Engine, offset: int, length: int) -> list[tuple[int, bool]]:
    """The length of each extent, and whether it reads as zero. They may stop short of the end."""
    engine.check_range(offset, length)
    data, end = await _array_data(engine, offset, length)
    found, at = [], offset
    for low, high in data:
        found += [(low - at, True), (high - low, False)]
        at = high
    return [extent for extent in [*found, (end - at, True)] if extent[0]]


async def can_punch(engine: Engine) -> bool:
    answers = [await member.confirm_quick_zeroing() for member in engine.table.data_members()]
    return all(answers)


async def zero(engine: Engine, offset: int, length: int, *, allocate: bool, fast: bool) -> None:
    """Whole stripes are zeroed on the members themselves. The edges are ordinary writes."""
    engine.check_range(offset, length)
    if fast and isinstance(engine.layout, Reshaping):
        raise OSError(errno.ENOTSUP, "zeroing may have to wait for the growth")
    end = offset + length
    while offset < end:
        layout = await engine.layout_for(offset)
        geometry, _, count = layout.pieces(offset, end - offset)[0]
        if geometry is not layout:  # so that little has to be done again at each new position
            step_bytes = max(PUNCH_STEP_BYTES // geometry.stripe_bytes, 1) * geometry.stripe_bytes
            count = min(count, step_bytes - offset % geometry.stripe_bytes)
        with suppress(LayoutChanged):
            await _zero_piece(engine, geometry, offset, count, allocate, fast)
            offset += count
        fast = False  # something may have been changed, so it is too late to refuse


async def _zero_piece(
    engine: Engine, geometry: Layout, offset: int, length: int, allocate: bool, fast: bool
) -> None:
    layout, stripe_bytes = engine.layout, geometry.stripe_bytes
    is_quick = not allocate and await can_punch(engine)
    start, end = -(-offset // stripe_bytes), (offset + length) // stripe_bytes
    edges = [(offset, offset + length)]
    if start <= end:
        edges = [(offset, start * stripe_bytes), (end * stripe_bytes, offset + length)]
    edges = [(low, high) for low, high in edges if low < high]
    if not allocate:
        edges = [
            span for low, high in edges for span in (await _array_data(engine, low, high - low))[0]
        ]
    if fast and (not is_quick or sum(high - low for low, high in edges) == length):
        raise OSError(errno.ENOTSUP, "zeroing is no faster than writing here")
    if allocate and _may_journal(engine):
        await all_done(member.reserve_journal() for member in engine.table.data_members())
    step = max(1, (PUNCH_STEP_BYTES if is_quick else FILL_STEP_BYTES) // stripe_bytes)
    for first in range(start, end, step):
        beyond = min(first + step, end)
        if layout is not engine.layout:
            raise LayoutChanged
        zero_locked = partial(_zero_locked, engine, first, beyond, allocate)
        await engine.change(first, beyond, zero_locked, frees_space=is_quick)
    for low, high in edges:
        for at in range(low, high, FILL_STEP_BYTES):
            await engine.write(at, bytes(min(FILL_STEP_BYTES, high - at)))


def _may_journal(engine: Engine) -> bool:
    """Whether a later write may need the journal, as one to a degraded parity array does."""
    layout = engine.layout
    has_parity = 1 < layout.data_units < len(layout.placements[0].slots)
    return not engine.read_only and (has_parity or engine.hooks.is_journalling)


async def trim(engine: Engine, offset: int, length: int) -> None:
    """A hint: it is dropped where it would be slow, or would itself need space."""
    engine.check_range(offset, length)
    if await can_punch(engine):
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
