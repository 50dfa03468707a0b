"""Do what can be done of a request on an array that has lost data.

The engine serves a request whole or not at all. Here it is cut into the parts that have a graph
and those that have none, by asking the planner alone.

Invariant: no disk is touched for an attempt that then fails or starts again.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise

from nbdraid.array.io.engine import Engine
from nbdraid.array.io.executor import Execution
from nbdraid.array.io.routes import Chooser
from nbdraid.array.state.jobs import Job, array_ranges, cut
from nbdraid.ranges import Range
from nbdraid.sim.disk import WORD


async def read(engine: Engine, offset: int, into: memoryview, block_bytes: int) -> list[Range]:
    """Returns the array's byte ranges that could not be read."""
    wanted = cut(engine.layout, offset, into, writing=False)
    jobs, lost = _sort_out(engine, wanted, engine.routes.read, block_bytes)
    for batch in engine.batches(jobs):
        await engine.executor.prepare(batch, engine.routes.read)
    return lost


async def write(engine: Engine, offset: int, data: memoryview, block_bytes: int) -> list[Range]:
    """Returns the array's byte ranges that could not be written."""
    wanted = cut(engine.layout, offset, data, writing=True)
    executor, choose = engine.executor, engine.routes.write
    jobs, lost = _sort_out(engine, wanted, choose, block_bytes)
    # Parts of one row are done in turn, since each changes the parity that the next one reads.
    for job in jobs:
        route = choose(job)
        if route is not None and route.abandons:
            # The server finds this out after its reads, records it, and reads again.
            engine.mark_abandoned_bad([Execution(job, route, engine.layout.unit_bytes)])
            await engine.until_on_record()
            route = choose(job)
        if route is None:
            lost += _ranges(engine, job)
            continue
        for batch in engine.batches([job]):
            await executor.commit(executor.changes(await executor.prepare(batch, choose)))
            await engine.until_on_record()
    return lost


def _sort_out(
    engine: Engine, wanted: Iterable[Job], choose: Chooser, block_bytes: int
) -> tuple[list[Job], list[Range]]:
    """Take from each band of rows the longest runs of units that have a graph."""
    jobs, lost = [], []
    for band in _bands(engine, wanted):
        if block_bytes > WORD.size:  # the units are pieces of one block: all of them or none
            if choose(band):
                jobs.append(band)
            else:
                lost += _ranges(engine, band)
            continue
        first = band.first
        while first <= band.last:
            runs = (_units(engine, band, first, last) for last in range(band.last, first - 1, -1))
            if job := next(filter(choose, runs), None):
                jobs.append(job)
                first = job.last + 1
            else:
                lost += _ranges(engine, _units(engine, band, first, first))
                first += 1
    return jobs, lost


def _bands(engine: Engine, jobs: Iterable[Job]) -> Iterator[Job]:
    """Split where a lost range starts or ends, so that all rows of a band fare alike."""
    for job in jobs:
        for start, end in pairwise(sorted({job.start, job.end} | engine.table.bad_edges(job))):
            yield job.part(start, end)


def _units(engine: Engine, job: Job, first: int, last: int) -> Job:
    data = job.data[(first - job.first) * engine.layout.unit_bytes :]
    return Job(job.stripe, (job.placement, job.base), job.start, job.end, first, last, data)


def _ranges(engine: Engine, job: Job) -> list[Range]:
    units = range(job.first, job.last + 1)
    return [array_ranges(engine.layout, job.stripe, unit, job.start, job.end) for unit in units]
