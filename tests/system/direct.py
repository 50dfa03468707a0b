"""Arrays and workloads for the tests of direct I/O."""

import asyncio
import os
import random

from tests.support.server import make_array

KIB, MIB = 1 << 10, 1 << 20
EXTENSIONS = ["nbdraid.disk.local._uring", "nbdraid.array.io._runner", "nbdraid.parity._native"]


def backend_variables(backend, folder):
    if backend != "no compiler":
        return {"NBDRAID_DIRECT_IO": backend}
    hide = f"import sys; sys.modules.update(dict.fromkeys({EXTENSIONS}))"
    (folder / "sitecustomize.py").write_text(hide)
    return {"PYTHONPATH": folder}


def raid5(folder, first):
    """Members of a new RAID 5: `first`, and two images in the folder."""
    images = make_array(folder / "array", members=3, size_bytes=4 * MIB)
    with open(first, "r+b") as member:
        member.write(images[0].read_bytes())
        os.fsync(member.fileno())
    return [first, *images[1:]]


async def fill(nbd, size_bytes=4 * MIB):
    model = bytearray(random.Random(1).randbytes(size_bytes))
    await nbd.write(0, [bytes(model)])
    await nbd.flush()
    return model


async def scribble(nbd, model, rng, count):
    """Changes of every alignment, all in flight at once, and no two on one byte."""
    edges = set()
    while len(edges) < count:
        grain = rng.choice([1, 512, 4096, 64 * KIB])
        edges.add(rng.randrange(len(model) // grain) * grain)
    edges, changes = sorted(edges), []
    for start, end in zip(edges, [*edges[1:], len(model)], strict=True):
        length = min(end - start, rng.choice([512, 4096, 5000, MIB]))
        if rng.random() < 0.15:
            model[start : start + length] = bytes(length)
            changes.append(nbd.zero(start, length))
        else:
            model[start : start + length] = data = rng.randbytes(length)
            changes.append(nbd.write(start, [data], fua=rng.random() < 0.1))
    await asyncio.gather(*changes)


def states(server):
    return [member["state"] for member in server.status()["members"]]


def assert_scrub_is_clean(server):
    server.wait_until_idle()
    server.call("scrub")
    status = server.wait_until_idle()
    assert (status["state"], status["scrub"]["mismatches"]) == ("optimal", 0)
