"""Linux md opens the arrays that `nbdraid` leaves behind, in every state that we can leave them."""

import os

from tests.system.linux_md import Visit, arguments, digest, run_cases
from tests.system.load import fail_and_rebuild_under_load
from tests.system.members import blank, superblock
from tests.system.subject import KIB, MIB, Subject

RAID5_LAYOUTS = ("left-symmetric", "left-asymmetric", "right-symmetric", "right-asymmetric")


def whole_and_degraded(folder, level, members, lost, *options):
    """md reads what we wrote; then it writes, and we read that without some members."""
    with Subject(folder).create(level, members, "1536K", *options) as array:
        array.scribble()
    before = digest(array.model)
    array.model[512 * KIB : 640 * KIB] = array.model[: 128 * KIB]
    script = "".join(
        f"peek without{gone[0]} {arguments(set(range(members)) - set(gone))}\n" for gone in lost
    )
    script += 'start "$@"; digest whole\n'
    script += "check\n" * bool(lost)
    script += "dd if=/dev/md0 of=/dev/md0 bs=128k count=1 seek=4 oflag=direct"

    facts = yield Visit(array.members, script)

    expected = {f"without{gone[0]}": before for gone in lost} | {"whole": before}
    assert facts == expected | ({"mismatches": "0"} if lost else {})
    for slot in lost[0] if lost else ():
        array.members[slot].unlink()
    with array.serve():
        array.check()


def checksums_after_md(folder, level, members, is_crashed):
    """md writes blocks and not their entries, so the tables are built again from its data."""
    array = Subject(folder).create(level, members, "1536K")
    with array:
        array.scribble()
        assert array.status()["checksums"]
        if is_crashed:
            array.call("set", consistency="journal")
            array.scribble(512 * KIB, 8 * KIB)
            array.kill()
    before = digest(array.model)
    array.model[512 * KIB : 640 * KIB] = array.model[: 128 * KIB]
    script = """
        start "$@"; digest whole; check
        dd if=/dev/md0 of=/dev/md0 bs=128k count=1 seek=4 oflag=direct
    """

    facts = yield Visit(array.members, script)

    assert facts == {"whole": before, "mismatches": "0"}
    with array.serve("--read-only"):
        array.check()
        assert all(member["unverified_bytes"] for member in array.status()["members"])
    with array.serve():
        array.check()
        assert_tables_are_whole(array)
    assert_rot_is_healed(array)


def grown_over_the_tables(folder, level, members):
    """`mdadm --grow` makes data of the tables' space, and md writes there."""
    with Subject(folder).create(level, members, "1536K") as array:
        array.scribble()
    old = superblock(array.members[0])
    for path in array.members:  # md takes whole chunks, and the table is smaller than one
        os.truncate(path, old.data_offset_bytes + old.size_bytes + 128 * KIB)
    script = """
        start --update=devicesize "$@"
        mdadm --grow /dev/md0 --size=max; settle
        dd if=/dev/md0 of=/dev/md0 bs=128k count=1 seek=12 oflag=direct
        check; digest grown
    """

    facts = yield Visit(array.members, script)

    assert superblock(array.members[0]).size_bytes == old.size_bytes + 128 * KIB
    with array.serve():
        content, status = array.content(), array.status()
        assert facts == {"grown": digest(content), "mismatches": "0"}
        assert content.startswith(array.model + array.model[: 128 * KIB])
        assert not status["checksums"] and "no room for checksums" in array.server.log
        array.model = bytearray(content)
        array.scribble(0, 64 * KIB)
        array.run("set", "--checksums")
        assert_tables_are_whole(array)
    assert_rot_is_healed(array)


def assert_tables_are_whole(array):
    array.wait(lambda status: not any(member["unverified_bytes"] for member in status["members"]))
    array.settle()
    array.check_redundancy()
    status = array.status()
    assert status["checksums"] and not any(m["checksum_errors"] for m in status["members"])


def assert_rot_is_healed(array):
    sb = superblock(array.members[0])
    with open(array.members[0], "r+b") as image:
        image.seek(sb.data_offset_bytes)
        image.write(array.random.randbytes(sb.size_bytes))
    with array.serve():
        array.check()
        blamed = [bool(member["checksum_errors"]) for member in array.status()["members"]]
        assert blamed[0] and not any(blamed[1:])


def private_level(folder, level, members):
    """The kernel itself rejects each member, so no option of mdadm gets round it."""
    with Subject(folder).create(level, members, "1M") as array:
        array.scribble()
    before = [path.read_bytes() for path in array.members]
    script = """
        start --force "$@" || fact mdadm refused
        fact rejected $(dmesg | grep -c 'does not have a valid v1.2 superblock')
    """

    facts = yield Visit(array.members, script)

    assert facts == {"mdadm": "refused", "rejected": str(members)}
    assert [path.read_bytes() for path in array.members] == before


def written_while_degraded(folder, level, members):
    """md leaves out the member that we failed, and then takes it back by our bitmap."""
    with Subject(folder).create(level, members, "1536K") as array:
        array.scribble()
        array.call("fail", slot=1)
        array.scribble(MIB, 200 * KIB)
    script = """
        start "$@"; note missing degraded; digest degraded
        mdadm /dev/md0 --re-add $2
        check; digest whole
    """

    facts = yield Visit(array.members, script)

    content = digest(array.model)
    assert facts == {"missing": "1", "degraded": content, "whole": content, "mismatches": "0"}


def rebuilt_under_load(folder, level, members, slots):
    """After that rebuild another member fails, and comes back by the bitmap."""
    with Subject(folder).create(level, members, "6M") as array:
        verifier = fail_and_rebuild_under_load(array, slots)
        content = array.content()
        array.call("fail", slot=members - 1)
        verifier.verify_again()
        array.call("add", member=str(array.members[members - 1]))
        array.settle()

    facts = yield Visit(array.members, 'start "$@"; check; digest whole')

    assert facts == {"whole": digest(content), "mismatches": "0"}


def half_rebuilt(folder, level, members):
    with Subject(folder).create(level, members, "4M", "--rate-limit", "16K") as array:
        array.scribble()
        array.call("fail", slot=1)
        new = array.add()
        array.wait(lambda status: status["task"]["done"])
        array.scribble(100, 300 * KIB)  # behind the rebuild
        array.scribble(3600 * KIB, 300 * KIB)  # and ahead of it
    checkpoint = superblock(new).recovery_offset_bytes
    assert 0 < checkpoint < superblock(new).size_bytes
    others = [path for slot, path in enumerate(array.members) if slot != 1]
    script = f"""
        start --readonly "$@"; note checkpoint dev-${{1#/dev/}}/recovery_start; digest during
        mdadm --readwrite /dev/md0
        check; stop
        peek after $1 {arguments(range(2, members))}
    """

    facts = yield Visit([new, *others], script)

    assert int(facts.pop("checkpoint")) * 512 == checkpoint
    assert facts == {"during": digest(array.model), "after": digest(array.model), "mismatches": "0"}


def replaced_and_spare(folder):
    """md takes the replacement and not the member that it replaced, and rebuilds on our spare."""
    with Subject(folder).create(5, 3, "1M", "--spares", 1) as array:
        array.scribble()
        array.members.append(blank(folder / "new", array.members[1].stat().st_size))
        array.run("replace", 1, array.members[-1], "--wait")
        array.scribble(100, 300 * KIB)
    first, old, third, spare, new = array.members
    script = """
        start "$@"; note missing degraded; digest whole
        note spare dev-${4#/dev/}/state; note slot dev-${5#/dev/}/slot
        mdadm /dev/md0 --fail $1
        check
    """

    facts = yield Visit([first, old, third, spare, new], script)

    content = digest(array.model)
    assert facts == dict(missing="0", whole=content, spare="spare", slot="1", mismatches="0")
    with array.serve(members=[spare, new]):
        array.check()


def bad_blocks(folder):
    """What a rebuild lost gives md an error too, although the sectors themselves can be read."""
    with Subject(folder).create(5, 3, "512K") as array:
        array.scribble()
        array.call("fail", slot=0)
        array.run("inject", 1, "read-error", "--offset", "8K", "--length", "8K")
        array.add()
        lost = array.settle()["lost"]
    assert lost == [{"offset": offset, "length": 8 * KIB} for offset in (8 * KIB, 72 * KIB)]
    for span in lost:
        array.model[span["offset"] : span["offset"] + span["length"]] = bytes(span["length"])
    script = """
        start "$@"
        dd if=/dev/md0 of=/tmp/copy bs=4k iflag=direct conv=noerror,sync 2>/tmp/log
        fact errors $(grep -c 'Input/output error' /tmp/log)
        fact rest "$(md5sum </tmp/copy)"
        note missing degraded
        dd if=/dev/zero of=/dev/md0 bs=128k count=1 seek=1 oflag=direct
    """

    facts = yield Visit(array.members[1:], script)

    assert facts == {"errors": "4", "rest": digest(array.model), "missing": "0"}
    array.model[128 * KIB : 256 * KIB] = bytes(128 * KIB)
    with array.serve():
        assert array.status()["lost"] == lost  # from md's log, now that md has written
        array.scribble(0, 128 * KIB)
        assert array.status()["lost"] == []
        array.check()


def test_md_opens_our_arrays(short_tmp, subtests):
    def case(function, *arguments):
        return lambda folder: function(folder, *arguments)

    cases = {
        "raid0": case(whole_and_degraded, 0, 3, []),
        "raid1": case(whole_and_degraded, 1, 2, [(0,), (1,)]),
        "raid4": case(whole_and_degraded, 4, 3, [(0,)], "--chunk", "16K"),
        "raid6": case(whole_and_degraded, 6, 5, [(0, 3), (1, 2)], "--consistency", "journal"),
        "raid10": case(whole_and_degraded, 10, 4, [(0, 3)]),
        "raid3": case(private_level, 3, 3),
        "sspiral": case(private_level, "sspiral", 6),
        "triple": case(private_level, "triple", 5),
        "replaced and spare": replaced_and_spare,
        "bad blocks": bad_blocks,
        "raid6 rebuilt under load": case(rebuilt_under_load, 6, 5, [0, 3]),
    }
    for slot, layout in enumerate(RAID5_LAYOUTS):
        cases[f"raid5 {layout}"] = case(whole_and_degraded, 5, 4, [(slot,)], "--layout", layout)
    for level, members, is_crashed in [(1, 2, False), (5, 3, False), (6, 4, True)]:
        cases[f"raid{level} checksums"] = case(checksums_after_md, level, members, is_crashed)
    for level, members in [(1, 2), (5, 3)]:
        cases[f"raid{level} grown"] = case(grown_over_the_tables, level, members)
    for level, members in [(5, 3), (10, 4)]:
        cases[f"raid{level} written while degraded"] = case(written_while_degraded, level, members)
        cases[f"raid{level} half rebuilt"] = case(half_rebuilt, level, members)
    run_cases(cases, short_tmp, subtests)
