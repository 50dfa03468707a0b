"""Arrays that Linux md made: `nbdraid` reads, writes and rebuilds them, and hands them back."""

import hashlib
import json
import shutil
from functools import partial

from tests.system.linux_md import Visit, digest, run_cases
from tests.system.subject import KIB, Subject

LOST = {0: (), 1: (0,), 4: (1,), 5: (2,), 6: (0, 3), 10: (0, 3)}


def sample(source, folder):
    about = json.loads((source / "array.json").read_text())
    array, lost = Subject(folder), LOST[about["level"]]
    shutil.copytree(source, array.folder)  # with its text files, which assembly must pass over
    by_role = sorted(about["members"], key=lambda member: member["role"])
    array.members = [array.folder / member["file"] for member in by_role]
    for path in array.members:
        path.chmod(0o600)
    if lost:
        survivors = [path for slot, path in enumerate(array.members) if slot not in lost]
        with array.serve("--read-only", members=survivors):
            assert array.status()["state"] == "degraded"
            assert hashlib.sha256(array.content()).hexdigest() == about["sha256"]
        assert all(p.read_bytes() == (source / p.name).read_bytes() for p in array.members)
    with array.serve():
        array.model = bytearray(array.content())
        assert hashlib.sha256(array.model).hexdigest() == about["sha256"]
        array.scribble(1000, 5)
        array.scribble(300 * KIB + 1, 500 * KIB)
        for slot in lost:
            array.call("fail", slot=slot)
            array.scribble(700 * KIB + slot, 200 * KIB)
            array.add()
            array.settle()
    script = 'start "$@"; digest content\n' + "check" * bool(lost)

    facts = yield Visit(array.members, script)

    assert facts == {"content": digest(array.model)} | ({"mismatches": "0"} if lost else {})


def test_arrays_made_by_md(md_samples, short_tmp, subtests):
    sources = sorted(path.parent for path in md_samples.glob("*/array.json"))
    assert len(sources) == 10
    run_cases({path.name: partial(sample, path) for path in sources}, short_tmp, subtests)
