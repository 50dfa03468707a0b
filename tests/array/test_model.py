"""Whatever happens within a level's tolerance, the array behaves as a plain bytearray."""

import asyncio

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from nbdraid.layout import survives
from tests.support.arrays import GEOMETRIES, Rig, geometry_id

SIZE = 96 * 1024
numbers = st.integers(0, 1 << 20)
offsets = st.one_of(numbers, st.integers(0, 24).map(lambda pages: pages * 4096))
lengths = st.one_of(st.integers(1, 40_000), st.integers(1, 12).map(lambda pages: pages * 4096))


class ArrayMachine(RuleBasedStateMachine):
    def __init__(self, geometry):
        super().__init__()
        self.geometry, self.runner, self.rig = geometry, asyncio.Runner(), None
        self.run = self.runner.run

    @initialize(consistency=st.sampled_from(["bitmap", "journal"]), inline=st.booleans())
    def create(self, consistency, inline):
        rig = Rig(self.geometry, size=SIZE, consistency=consistency)
        for disk in rig.disks:
            disk.inline = inline
        self.rig = self.run(rig.start())

    def span(self, offset, length):
        offset %= len(self.rig.model)
        return offset, min(length, len(self.rig.model) - offset)

    @rule(offset=offsets, length=lengths)
    def write(self, offset, length):
        self.run(self.rig.write(*self.span(offset, length)))

    @rule(offset=offsets, length=lengths)
    def read(self, offset, length):
        offset, length = self.span(offset, length)
        assert self.run(self.rig.read(offset, length)) == self.rig.model[offset : offset + length]

    @rule(offset=offsets, length=lengths, allocate=st.booleans())
    def zero(self, offset, length, allocate):
        offset, length = self.span(offset, length)
        self.run(self.rig.array.zero(offset, length, allocate=allocate))
        self.rig.model[offset : offset + length] = bytes(length)

    @rule()
    def holes_read_as_zero(self):
        at = 0
        for length, is_hole in self.run(self.rig.array.extents(0, len(self.rig.model))):
            assert not (is_hole and any(self.rig.model[at : at + length]))
            at += length
        assert at == len(self.rig.model)

    @rule(slot=numbers)
    def fail(self, slot):
        table = self.rig.table
        slot %= len(table.slots)
        if survives(table.layout, table.lost_slots | {slot}) and not table.unsynced:
            self.run(self.rig.array.members.fail(slot))

    @rule(rejoin=st.booleans(), wait=st.booleans())
    def add(self, rejoin, wait):
        async def add():
            absent = [member for member in rig.table.slots if not member.is_live]
            if absent:
                former = [disk for disk in rig.disks if disk.name == absent[0].disk.name]
                disk = former[0] if rejoin and former else rig.new_disk()
                await rig.array.members.release(disk.name, 1)
                await rig.array.members.add(disk)
                if wait:
                    await rig.settle()

        rig = self.rig
        self.run(add())

    @rule(slot=numbers)
    def replace(self, slot):
        async def replace():
            await rig.settle()
            await rig.array.members.replace(slot % rig.spec.members, rig.new_disk())
            await rig.settle()

        rig = self.rig
        self.run(replace())

    @rule()
    def sweep(self):
        self.run(self.rig.array.metadata.sweep())

    @rule(crash=st.booleans())
    def restart(self, crash):
        rig, self.rig = self.rig, None
        self.run(rig.restart(crash=crash))
        self.rig = rig

    def teardown(self):
        async def finish():
            await self.rig.check()
            await self.rig.settle()
            assert (await self.rig.scrub())["mismatches"] == 0
            await self.rig.array.close()

        with self.runner:
            if self.rig:
                self.run(finish())


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=geometry_id)
def test_array_agrees_with_a_bytearray(geometry):
    budget = settings(max_examples=25, stateful_step_count=30)
    run_state_machine_as_test(lambda: ArrayMachine(geometry), settings=budget)
