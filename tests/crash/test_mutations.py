"""The simulator notices when a step that the promise needs is taken out of the engine."""

import asyncio
import inspect
from contextlib import asynccontextmanager

import pytest

from nbdraid.array.assembly import assemble
from nbdraid.array.io import engine, programs
from nbdraid.array.metadata import checksums, writer
from nbdraid.array.metadata.bitmap import Bitmap
from nbdraid.array.state.checksum_table import ChecksumTable
from nbdraid.array.state.io_queue import Doing
from nbdraid.array.state.member import Member
from tests.crash.promise import BrokenPromise
from tests.crash.simulator import Simulation

RAID5, RAID1 = ("5", 3, "", 64), ("1", 2, "", 192)
SEEDS_MAX = 300


def callers():
    frame = inspect.currentframe()
    while frame := frame.f_back:
        yield frame.f_code.co_name


def no_flush_in(module, function):
    def sabotage(patch):
        async def flush_all(members):
            if function not in callers():
                await real(members)

        real = module.flush_all
        patch.setattr(module, "flush_all", flush_all)

    return sabotage


def no_fua_in(function):
    def sabotage(patch):
        def store(member, offset, parts):
            if function not in callers():
                return real(member, offset, parts)
            return member._write(Doing.WRITE, member.disk.submit_write, offset, parts)

        real = Member.store
        patch.setattr(Member, "store", store)

    return sabotage


def no_replay(patch):
    patch.setattr(assemble, "_replay", lambda table, changes: asyncio.sleep(0))


def no_last_write_in_c(patch):
    def program(*arguments):
        *settings, steps = arguments
        return real(*settings, steps[:-1] if steps[-1].action == programs.WRITE else steps)

    real = programs.NativeProgram
    patch.setattr(programs, "NativeProgram", program)


def write_before_the_mark(patch):
    @asynccontextmanager
    async def intent(self, stripes):
        yield
        async with real(self, stripes):
            pass

    real = Bitmap.intent
    patch.setattr(Bitmap, "intent", intent)


def no_tables_in(function):
    def sabotage(patch):
        async def flush_with_tables(self):
            is_spared = function not in callers()
            await (real(self) if is_spared else writer.flush_all(self._table.data_members()))

        real = writer.MetadataWriter._flush_with_tables
        patch.setattr(writer.MetadataWriter, "_flush_with_tables", flush_with_tables)

    return sabotage


def no_doubt_of_marks(patch):
    patch.setattr(checksums, "doubt_marked", lambda *arguments: None)


def no_doubt_of_the_log(patch):
    def doubt(table, *span):
        if "_read_journal" not in callers():
            real(table, *span)

    real = ChecksumTable.doubt
    patch.setattr(ChecksumTable, "doubt", doubt)


# What is taken out; the geometry, policy and operator's actions under which that should show.
SABOTAGE = {
    "the client's flush": (no_flush_in(engine, "flush"), RAID1, "bitmap", []),
    "the flush before a record": (no_flush_in(writer, "update_superblocks"), RAID5, "bitmap", []),
    "the flush before unmarking": (no_flush_in(writer, "checkpoint"), RAID5, "bitmap", []),
    "the flush before a wrap": (no_flush_in(writer, "_renew_journal"), RAID1, "journal", []),
    "FUA on a mark": (no_fua_in("_mark"), RAID5, "bitmap", []),
    "FUA on the journal": (no_fua_in("_write_group"), RAID5, "journal", []),
    "FUA on a superblock": (no_fua_in("_store_superblock"), RAID5, "bitmap", []),
    "FUA on a new epoch": (no_fua_in("_start_epoch"), RAID5, "journal", []),
    "the mark before the write": (write_before_the_mark, RAID5, "bitmap", []),
    "a write of the C runner": (no_last_write_in_c, RAID5, "bitmap", []),
    "the replay": (no_replay, RAID5, "bitmap", ["fail"]),
}
CHECKSUM_SABOTAGE = {
    "the tables before a record": (no_tables_in("update_superblocks"), RAID5, "bitmap", []),
    "the tables before unmarking": (no_tables_in("checkpoint"), RAID5, "bitmap", []),
    "the tables before a wrap": (no_tables_in("_renew_journal"), RAID1, "journal", []),
    "doubt where there are marks": (no_doubt_of_marks, RAID5, "bitmap", []),
    "doubt where the log has writes": (no_doubt_of_the_log, RAID5, "journal", []),
}


@pytest.mark.parametrize("name", SABOTAGE | CHECKSUM_SABOTAGE)
def test_the_promise_breaks_without(name, monkeypatch):
    sabotage, geometry, policy, actions = (SABOTAGE | CHECKSUM_SABOTAGE)[name]
    settings = {"geometry": geometry, "policy": policy, "actions": actions, "share": 0.5}
    settings["checksums"] = name in CHECKSUM_SABOTAGE
    with monkeypatch.context() as patch, pytest.raises(BrokenPromise):
        sabotage(patch)
        for seed in range(SEEDS_MAX):
            Simulation(seed, **settings).run()
    Simulation(seed, **settings).run()  # the same run passes with the engine whole


@pytest.mark.parametrize("policy", ["bitmap", "journal"])
def test_only_the_bitmap_policy_has_a_write_hole(policy):
    """Forced to start without a member, the array gives bytes that nobody ever wrote."""
    settings = {"geometry": RAID5, "policy": policy, "actions": [], "share": 0.5}
    runs = (Simulation(seed, **settings).run() for seed in range(2))
    assert any(tally["write hole"] for tally in runs) == (policy == "bitmap")
