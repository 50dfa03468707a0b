"""Each of Linux md and `nbdraid` recovers the other's crashed arrays, and only where marked."""

import random
import shutil

from tests.system.linux_md import Visit, arguments, digest, run_cases
from tests.system.members import Tear, blank, is_dirty
from tests.system.subject import KIB, MIB, Subject

WRITTEN = 1280 * KIB  # far enough in for a member's offset and the array's to be different regions
UNTOUCHED = (0, 1920 * KIB)


def crashed(folder, level, members, *options):
    """An array that was killed after one write since its last clean stop."""
    with Subject(folder).create(level, members, "2M", *options) as array:
        array.scribble()
    with array.serve():
        array.scribble(WRITTEN, 8 * KIB)
        array.kill()
    assert all(map(is_dirty, array.members))
    return array


def md_resyncs_ours(folder, level, members, *options):
    array = crashed(folder, level, members, *options)
    marked = Tear(array.members, WRITTEN)
    unmarked = [Tear(array.members, offset) for offset in UNTOUCHED]

    yield Visit(array.members, 'start "$@"; settle')

    assert marked.is_mended
    assert not any(tear.is_mended for tear in unmarked)
    assert not any(map(is_dirty, array.members))


def we_resync_mds(folder, level, members):
    made = [blank(folder / f"made{slot}", 3 * MIB) for slot in range(members)]
    array = Subject(folder)
    array.folder.mkdir()
    array.members = [blank(array.folder / f"copy{slot}", 3 * MIB) for slot in range(members)]
    source = folder / "source"
    source.write_bytes(random.Random(level).randbytes(8 * KIB))
    script = f"""
        mdadm --create /dev/md0 --run --level={level} --raid-devices={members} --assume-clean \\
            {"--chunk=64K" * (level != 1)} --data-offset=1M --bitmap=internal --bitmap-chunk=64K \\
            {arguments(range(members))}
        # mdadm starts with every bit set. Hurry md to clear them, and then keep it from doing so.
        echo 0.02 >$md/bitmap/time_base
        until mdadm --examine-bitmap $1 | grep -q ' 0 dirty'; do usleep 100000; done
        echo 600 >$md/bitmap/time_base
        echo 0 >$md/safe_mode_delay
        dd if=${{{2 * members + 1}}} of=/dev/md0 bs=8k seek={WRITTEN // (8 * KIB)} oflag=direct
    """
    script += "".join(f"snapshot {arguments([n, members + n])}\n" for n in range(members))
    script += "digest content"

    facts = yield Visit([*made, *array.members, source], script)

    assert all(map(is_dirty, array.members))
    marked = Tear(array.members, WRITTEN)
    unmarked = [Tear(array.members, offset) for offset in UNTOUCHED]
    with array.serve():
        array.settle()
        content = array.content()
    assert marked.is_mended
    assert not any(tear.is_mended for tear in unmarked)
    assert content[WRITTEN : WRITTEN + 8 * KIB] == source.read_bytes()
    if level in (5, 6):  # a mirror may read the copy that was torn on purpose
        assert digest(content) == facts["content"]
    assert not any(map(is_dirty, array.members))


def journal_outlived_by_md(folder):
    """md overwrites a range that our journal holds. It then stops cleanly, or crashes too."""
    array = crashed(folder, 5, 3, "--consistency", "journal")
    untouched = [shutil.copy(path, folder) for path in array.members]
    with array.serve(members=untouched):
        assert "replaying the journal" in array.server.log
    copies = [blank(folder / f"copy{n}", m.stat().st_size) for n, m in enumerate(array.members)]
    array.model[WRITTEN : WRITTEN + 8 * KIB] = array.model[: 8 * KIB]
    script = f"""
        start $1 $2 $3; settle
        echo 0 >$md/safe_mode_delay
        dd if=/dev/md0 of=/dev/md0 bs=8k count=1 seek={WRITTEN // (8 * KIB)} oflag=direct
        snapshot $1 $4; snapshot $2 $5; snapshot $3 $6
    """

    yield Visit([*array.members, *copies], script)

    assert all(map(is_dirty, copies))
    for members in (array.members, copies):
        with array.serve(members=members):
            array.check()
            assert "replaying the journal" not in array.server.log


def dirty_and_degraded(folder):
    """Only our journal makes this array safe, so md must not start it unasked."""
    array = crashed(folder, 5, 3, "--consistency", "journal")
    array.members.pop().unlink()
    script = """start "$@" || { dmesg | grep -q 'dirty degraded' && fact start refused; }"""

    facts = yield Visit(array.members, script)

    assert facts == {"start": "refused"}
    with array.serve():
        array.check()


def failed_just_before_the_crash(folder):
    """The failed copy lags by as few events as it can, and must still not win md's resync."""
    with Subject(folder).create(1, 2, "1M") as array:
        array.scribble()
        array.call("fail", slot=0)
        array.scribble()
        array.kill()

    facts = yield Visit(array.members, 'start "$@"; note missing degraded; digest content')

    assert facts == {"missing": "1", "content": digest(array.model)}


def test_crashed_arrays_pass_between_md_and_us(short_tmp, subtests):
    def case(function, *arguments):
        return lambda folder: function(folder, *arguments)

    cases = {"journal": journal_outlived_by_md, "dirty and degraded": dirty_and_degraded}
    cases["failed just before"] = failed_just_before_the_crash
    cases["our journalled raid6"] = case(md_resyncs_ours, 6, 4, "--consistency", "journal")
    cases["md's raid6"] = case(we_resync_mds, 6, 4)
    for level, members in [(1, 2), (5, 3), (10, 4)]:
        cases[f"our raid{level}"] = case(md_resyncs_ours, level, members)
        cases[f"md's raid{level}"] = case(we_resync_mds, level, members)
    run_cases(cases, short_tmp, subtests)
