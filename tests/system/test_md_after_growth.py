"""Linux md reads the arrays that we have grown, and finishes growths that we began."""

from tests.support.server import wait_for
from tests.system.linux_md import Visit, arguments, digest, run_cases
from tests.system.members import superblock
from tests.system.subject import KIB, Subject


def members_of(array):
    return [array.folder / member["path"] for member in array.status()["members"]]


def grown(folder, level, members, request):
    with Subject(folder).create(level, members, "1536K") as array:
        array.scribble()
        array.call("grow", **request)
        wait_for(lambda: not array.status()["growth"])
        array.model += bytes(array.status()["size"] - len(array.model))
        array.scribble(len(array.model) - 100 * KIB, 90 * KIB)
        files = members_of(array)
    script = f'peek degraded {arguments(range(1, len(files)))}; start "$@"; check; digest whole'

    facts = yield Visit(files, script)

    content = digest(array.model)
    assert facts == {"degraded": content, "whole": content, "mismatches": "0"}


def finished_by_md(folder, level, members):
    with Subject(folder).create(level, members, "4M", "--chunk", "16K") as array:
        array.scribble()
        array.call("rate_limit", bytes_per_second=64 * KIB)
        array.call("grow", members=members + 1)
        files = members_of(array)
        wait_for(lambda: superblock(files[0]).reshape_position_bytes > 400 * KIB)
        array.call("rate_limit", bytes_per_second=1)
        array.scribble(100, 3000 * KIB)  # on both sides of the position
    assert 0 < superblock(files[0]).reshape_position_bytes < len(array.model)
    array.model += bytes(len(array.model) // 2)
    script = f"""
        start "$@"; until_is reshape_position none; check
        until [ $(blockdev --getsize64 /dev/md0) = {len(array.model)} ]; do usleep 50000; done
        digest whole
    """

    facts = yield Visit(files, script)

    assert facts == {"whole": digest(array.model), "mismatches": "0"}
    with array.serve():
        array.settle()
        array.check()
        array.check_redundancy()


def test_md_opens_our_grown_arrays(short_tmp, subtests):
    def case(function, *arguments):
        return lambda folder: function(folder, *arguments)

    cases = {
        "5, more and larger": case(grown, 5, 3, {"members": 5, "size": 4 << 20}),
        "4, more": case(grown, 4, 3, {"members": 4}),
        "5 to 6": case(grown, 5, 3, {"level": "6"}),
        "5 to 6, more": case(grown, 5, 3, {"level": "6", "members": 5}),
        "1 to 5": case(grown, 1, 2, {"level": "5"}),
        "1, more and larger": case(grown, 1, 2, {"members": 3, "size": 2 << 20}),
        "10, larger": case(grown, 10, 4, {"size": 3 << 20}),
        "5, finished by md": case(finished_by_md, 5, 3),
        "6, finished by md": case(finished_by_md, 6, 4),
    }
    run_cases(cases, short_tmp, subtests)
