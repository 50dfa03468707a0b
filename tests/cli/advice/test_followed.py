"""Each command that a message advises is run in the state that printed it, and must do its job.

To add a scenario: bring the state about, keep the command that printed the advice, give it to
`terminal.follow`, and check the outcome that the message promised.
"""

import os
import shlex
import subprocess

import pytest

from tests.support.mounts import as_root
from tests.support.server import make_array, wait_for
from tests.support.terminal import DATA, advised, read, write

NOBODY = 65534


@pytest.fixture
def images(terminal):
    """A RAID 5 in the folder `array`."""
    return make_array(terminal.folder / "array")


@pytest.fixture
def server(terminal, images):
    served = terminal.serve("array")
    write(served)
    return served


@pytest.mark.parametrize("name", ["array", "-dash", "it's; a $folder"])
def test_from_create_to_a_rebuild_whatever_the_folder_is_called(terminal, name):
    created = terminal.run(["create", "-l", 5, "-n", 3, "--size", "2M", "--", name])
    terminal.follow(created, "serve").stop()
    terminal.follow(terminal.run(["status", "--", name]), "serve").stop()
    server = terminal.follow(terminal.refused(["scrub", "--", name]), "serve")
    assert "optimal" in terminal.follow(server, "status").stdout
    terminal.follow(terminal.run(["fail", "--", name, 1]), "add")
    assert terminal.status(name)["state"] == "optimal"


def test_a_folder_with_no_array(terminal):
    server = terminal.follow(terminal.refused("serve new"), "serve")
    assert terminal.status("new")["serving"] and "optimal" in server.stdout


def test_serve_with_nothing_named(terminal):
    assert "optimal" in terminal.follow(terminal.refused("serve"), "serve").stdout


@pytest.mark.parametrize("targets", ["array", "array/member0.img array/member1.img"])
def test_create_over_an_array(terminal, targets):
    make_array(terminal.folder / "array", 1, 2)
    refusal = terminal.refused(f"create {targets} -l 1 -n 2 --size 1M")
    assert "3 MiB, optimal" in terminal.follow(refusal, "serve").stdout


@pytest.mark.parametrize(
    "line",
    [
        "fail array 9",
        "remove array nothing.img",
        "fail array nothing.img",
        "add array array/member0.img",
        "serve array",
        "fail array/member0.img 1",
    ],
)
def test_a_refusal_that_points_to_the_status(terminal, server, line):
    refusal = terminal.refused(line)
    assert "--control" not in refusal.text
    assert "state: optimal" in terminal.follow(refusal, "status").stdout


def test_removing_a_member_in_service(terminal, server):
    refusal = terminal.refused("remove array 1")
    terminal.follow(refusal, "replace")
    wait_for(lambda: terminal.status("array")["task"] is None)
    terminal.follow(refusal, "fail")
    terminal.run("remove array 1")
    terminal.follow(terminal.refused("inject array 1 dead"), "status")
    terminal.follow(terminal.refused("remove array 1"), "add")
    wait_for(lambda: terminal.status("array")["state"] == "optimal")
    assert read(server) == DATA


def test_adding_to_an_array_with_no_redundancy(terminal):
    make_array(terminal.folder / "array", 0, 2)
    server = terminal.serve("array")
    write(server)
    terminal.follow(terminal.refused("add array new.img"), "replace", SLOT=0, MEMBER="new.img")
    wait_for(lambda: terminal.status("array")["members"][0]["path"].endswith("new.img"))
    assert read(server) == DATA


def test_a_degraded_array_that_is_not_served(terminal, server, images):
    server.stop()
    images[2].unlink()
    status = terminal.run("status array")
    server = terminal.follow(status, "serve")
    terminal.follow(status, "add")
    assert terminal.status("array")["state"] == "optimal" and read(server) == DATA


def test_a_degraded_array_with_no_folder(terminal, images):
    server = terminal.serve(shlex.join(map(str, images[:3])))
    terminal.follow(terminal.follow(server, "status"), "add", MEMBER="new.img")
    assert terminal.status(server.control)["state"] == "optimal"


def test_a_rebuild_under_way(terminal, server):
    terminal.run("rate-limit array 1K")
    terminal.run("fail array 0")
    terminal.run("add array")
    assert "rebuild" in terminal.follow(terminal.run("status array"), "status").stdout


@pytest.mark.parametrize("line", ["serve array", "status array", "examine array"])
def test_too_few_members(terminal, server, images, line):
    server.stop()
    for image in images[2:]:
        image.unlink()
    reader = terminal.follow(terminal.start(line).wait(), "serve")
    assert "failed, read-only" in reader.stdout


def test_an_array_that_fails_while_it_is_served(terminal, server):
    terminal.run("fail array 0")
    assert "add --force" in terminal.refused("fail array 1").text
    terminal.run("fail array 1 --force")
    status = terminal.follow(terminal.refused("scrub array"), "status")
    assert "restart the server" in status.stdout
    server.stop()
    assert read(terminal.follow(terminal.run("status array"), "serve")) == DATA


@pytest.mark.parametrize("options", ["", "--read-only"])
def test_a_member_lost_while_the_parity_is_out_of_step(terminal, options):
    images = make_array(terminal.folder / "array", size_bytes=24 << 20)
    server = terminal.serve("array")
    write(server, DATA * 96)
    server.stop()
    terminal.run(f"create -l 5 --force {shlex.join(map(str, images))}")  # over data: a resync
    server = terminal.serve(f"array --rate-limit 1 {options}")
    terminal.run("fail array 3 --force")
    status = terminal.run("status array")
    server.stop()
    server = terminal.follow(status, "serve")
    assert ("read-only" in server.stdout) == bool(options)
    assert len(read(server)) == len(DATA)


@pytest.mark.parametrize("is_read_only", [False, True])
def test_a_scrub_that_finds_a_mismatch(terminal, server, is_read_only):
    terminal.run("inject array 3 corrupt")
    if is_read_only:
        server.stop()
        server = terminal.serve("array --read-only")
    terminal.follow(terminal.run("scrub array"), "status")
    found = terminal.run("scrub array --wait")
    if is_read_only:
        server.stop()
        server = terminal.follow(found, "serve")
    assert "1 repaired" in terminal.follow(found, "scrub").stdout
    assert "0 mismatches" in terminal.run("scrub array --wait").stdout and read(server) == DATA


def test_a_split_brain(terminal):
    one, other = make_array(terminal.folder / "array", 1, 2)
    for image, data in ((one, DATA), (other, DATA[::-1])):
        server = terminal.serve(str(image))
        write(server, data)
        server.stop()
    refusal = terminal.refused(["serve", one, other])
    reader = terminal.follow(refusal, "serve", MEMBER=other)
    assert read(reader) == DATA[::-1]
    reader.stop()
    server = terminal.serve(str(one))
    terminal.follow(refusal, "add", ARRAY=server.control, MEMBER=other)
    wait_for(lambda: terminal.status(server.control)["state"] == "optimal")
    terminal.run(["fail", server.control, one])
    assert read(server) == DATA


def test_members_of_two_arrays(terminal, images):
    other = make_array(terminal.folder / "other", 1, 2)[0]
    (terminal.folder / "array/other.link").symlink_to(other)
    refusal = terminal.refused("serve array")
    assert "other" in refusal.stderr
    assert "RAID 5" in terminal.follow(refusal, "examine").stdout


def test_examine_leads_to_the_data(terminal, server, images):
    server.stop()
    examined = terminal.run(["examine", *images[1:]])
    assert read(terminal.follow(examined, "serve")) == DATA


def test_a_member_with_no_superblock_is_read_from_a_stated_geometry(terminal, server, images):
    server.stop()
    with open(images[0], "r+b") as image:
        image.write(bytes(8192))
    examined = terminal.start(["examine", *images]).wait()
    (stated,) = [words[1:] for words in advised(examined.text) if "--data-offset" in str(words)]
    words = [str(images[0]) if word == "missing" else word for word in stated]
    reader = terminal.start(words).until_printed("Status:")
    assert "optimal" in reader.stdout and read(reader) == DATA


@pytest.mark.parametrize("line", ["status array/member0.img", "serve array/member0.img:p2"])
def test_a_file_that_is_not_what_was_asked_for(terminal, images, line):
    assert "RAID 5" in terminal.follow(terminal.refused(line), "examine").stdout


def test_a_file_that_is_no_member(terminal):
    (terminal.folder / "blank.img").write_bytes(bytes(2 << 20))
    refusal = terminal.refused("serve blank.img --read-only")
    assert "--data-offset" in terminal.follow(refusal, "serve").stdout
    assert "--level" in terminal.follow(refusal, "create").stdout


def test_a_member_with_bad_ranges(terminal, server):
    terminal.run("inject array 1 write-error --length 4K")
    write(server)
    terminal.run("inject array 1 clear")
    status = terminal.run("status array")
    terminal.follow(status, advised(status.text)[0][1])
    assert terminal.status("array")["action"] is None and read(server) == DATA


@pytest.mark.parametrize("line", ["graph", "reliability"])
def test_an_analysis_with_nothing_to_analyse(terminal, line):
    assert terminal.follow(terminal.refused(line), line).stdout


@pytest.mark.parametrize("exists", [True, False])
def test_a_folder_of_another_user(terminal, exists):
    (terminal.folder / "srv").mkdir(0o755)
    if exists:
        make_array(terminal.folder / "srv/array")
    as_root("chown", "-R", NOBODY, terminal.folder / "srv")
    terminal.is_privileged = False
    refusal = terminal.refused("serve srv/array --create --size 3M")
    assert "--control" not in refusal.text
    ((_, *command),) = advised(refusal.text, "sudo")
    as_root(*command)
    terminal.serve("srv/array --create --size 3M").stop()
    as_root("chown", os.getuid(), terminal.folder / "srv")


def test_the_levels_that_create_offers_can_be_created(terminal):
    refusal = terminal.refused("create array -l 7 -n 6 --size 1M")
    levels = refusal.stderr.partition("use one of: ")[2].split(", ")
    assert {"5", "sspiral"} <= set(levels)
    for level in levels:
        terminal.run(f"create array{level} -l {level} -n 6 --size 1M")


@pytest.mark.parametrize(
    ("option", "key", "value"),
    [
        ("--level 6", "level", "6"),
        ("--level sspiral", "level", "sspiral"),
        ("--members 5", "raid_members", 5),
        ("--size 6M", "size", 6 << 20),
        ("--chunk 4K", "chunk", 4096),
        ("--layout right-symmetric", "layout", "right-symmetric"),
        ("--consistency journal", "consistency", "journal"),
        ("--checksums", "checksums", True),
        ("--name 'my data'", "name", "my data"),
    ],
)
def test_an_option_of_create_that_the_array_does_not_match(terminal, images, option, key, value):
    before = terminal.status("array")[key]
    server = terminal.serve(f"array --create {option}")
    assert f"{option.split()[0]} " in server.stderr and server.stderr.count("is not applied") == 1
    assert terminal.status("array")[key] == before
    verb = advised(server.stderr)[0][1]
    terminal.follow(server, verb, NEW_DIR="new")
    assert str(terminal.status("new" if verb == "create" else "array")[key]) == str(value)


def test_spares_and_space_that_the_array_lacks(terminal, images):
    server = terminal.serve("array --create --spares 1 --preallocate")
    write(server)
    command = server.stderr.partition("set the space aside with: ")[2].splitlines()[0]
    subprocess.run(["sh", "-c", command], check=True)
    assert read(server) == DATA
    terminal.follow(server, "add")
    spare = terminal.status("array")["members"][-1]["path"]
    server.stop()
    assert (
        "not applied" not in terminal.serve("array --create --spares 1 --preallocate").stop().text
    )
    server = terminal.serve("array --create --spares 0")
    terminal.follow(server, "remove", MEMBER=spare)
    assert len(terminal.status("array")["members"]) == 4


def test_options_of_create_that_match_draw_no_warning(terminal):
    line = "array --create -l raid6 -n 5 --size 1000K --chunk 16K --spares 1 --consistency journal"
    for _ in range(2):
        assert "not applied" not in terminal.serve(line).stop().text
    assert "not applied" not in terminal.serve("array --create").text
