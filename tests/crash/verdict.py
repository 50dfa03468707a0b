"""Reopen what a crash has left, and check the promise."""

from dataclasses import replace

from nbdraid.array.assembly.assemble import assemble
from nbdraid.array.metadata.create import SUPERBLOCK_OFFSET
from nbdraid.array.scan.probe import probe
from nbdraid.array.status.report import describe_ranges
from nbdraid.array.sync.learn import unverified_tables
from nbdraid.errors import OperatorError
from nbdraid.layout import survives
from nbdraid.layout.names import PRIVATE_LEVELS
from nbdraid.ondisk.superblock import SUPERBLOCK_BYTES, decode_superblock, encode_superblock
from nbdraid.ranges import RangeSet
from tests.crash.media import SECTOR
from tests.crash.promise import BrokenPromise, read_sectors, require_no_alarm
from tests.crash.workload import OPTIONS


def require(condition, complaint):
    if not condition:
        raise BrokenPromise(complaint)


def rewrite_superblock(disk, **fields):
    block = disk.peek(SUPERBLOCK_OFFSET, SUPERBLOCK_BYTES)
    if superblock := decode_superblock(block, version="1.2", offset=SUPERBLOCK_OFFSET):
        disk.poke(SUPERBLOCK_OFFSET, encode_superblock(replace(superblock, **fields)))


async def judge(state, layout, random):
    """Reopen `state`, a cut with each unflushed write kept, lost or torn. Returns the outcome."""
    disks = [disk.visible() for name, disk in state.disks.items() if name not in state.absent]
    if not state.lost and layout.level not in PRIVATE_LEVELS and random.random() < 0.15:
        # Linux md knows no journal, and must find all that it needs in place.
        for disk in disks:
            rewrite_superblock(disk, tag=0)
    for disk in disks:
        disk.changes = 0
    options = replace(OPTIONS, read_only=random.random() < 0.25)
    try:
        array = await assemble(disks, options)
    except OperatorError as refusal:
        require(not any(disk.changes for disk in disks), "a refusal has written")
        blank = {disk.name for disk in disks if (await probe(disk)).is_blank}
        if blank and state.absent:  # it could be the absent member, so the operator must choose
            return await judge(replace(state, absent=state.absent | blank), layout, random)
        if "dirty and degraded" not in refusal.summary:
            require(not survives(layout, state.lost), f"it does not start: {refusal}")
            return "too few members"
        require(not state.is_protected, f"it needs force: {refusal}")
        return await _judge_forced(state, disks, refusal, random)
    lost = array.engine.table.lost_slots
    require(lost <= state.lost, f"it has dropped slots {set(lost - state.lost)} for no reason")
    sectors = await _read_all(array)
    wrong = state.promise.wrong(sectors)
    require(not wrong, f"wrong sectors (read-only: {options.read_only}): {wrong}")
    require_no_alarm(array.engine.table)
    if options.read_only:
        await array.close()
        require(not any(disk.changes for disk in disks), "a read-only array has written")
        return "read-only"
    await _judge_redundancy(array, sectors, state.promise, random)
    return "started"


async def _read_all(array):
    return await read_sectors(array, 0, array.size_bytes // SECTOR)


async def _judge_forced(state, disks, refusal, random):
    array = await assemble(disks, replace(OPTIONS, read_only=True, force=True))
    at_risk = RangeSet((r["offset"], r["offset"] + r["length"]) for r in array.status()["at_risk"])
    require(describe_ranges(at_risk) in refusal.cause, "the refusal does not list the ranges")
    require(array.engine.table.lost_slots <= state.lost, "it has dropped a slot for no reason")
    sectors = await _read_all(array)
    await array.close()
    require(not any(disk.changes for disk in disks), "a read-only array has written")
    wrong = state.promise.wrong(sectors)
    unlisted = [n for n in wrong if not at_risk.covers(n * SECTOR, (n + 1) * SECTOR)]
    require(not unlisted, f"wrong sectors outside the ranges at risk: {unlisted}")
    require_no_alarm(array.engine.table)
    if random.random() < 0.3:
        settled, has_donors = sectors, bool(array.engine.table.donors)
        array = await assemble(disks, replace(OPTIONS, force=True))
        if has_donors:  # a look does not use them, so a sector may now have its true value
            settled = await _read_all(array)
            worse = [n for n in state.promise.wrong(settled) if settled[n] != sectors[n]]
            require(not worse, f"a donor has made sectors wrong: {worse}")
        await _judge_redundancy(array, settled, state.promise, random)
    return "write hole" if any(sectors[number] for number in wrong) else "refused"


async def _judge_redundancy(array, sectors, promise, random):
    """After recovery the members agree, so it makes no difference which of them are read."""
    table = array.engine.table
    await array.scheduler.idle()
    require(not table.unsynced and not table.is_rebuilding, "recovery has not ended")
    require(not unverified_tables(table), "some checksums have not been learned")
    array.scrub()
    await array.scheduler.idle()
    require(not array.scheduler.last_scrub.mismatches, array.scheduler.last_scrub)
    members = table.data_members()
    spareable = [m for m in members if survives(table.layout, table.lost_slots | {m.slot})]
    if spareable:
        await array.members.fail(random.choice(spareable).slot, force=bool(promise.fragile))
    changed = [
        number
        for number, (old, new) in enumerate(zip(sectors, await _read_all(array), strict=True))
        if old != new and ((old and new) or number not in promise.fragile)
    ]
    require(not changed, f"sectors have changed since the array started: {changed}")
    require_no_alarm(table)
