"""What people type from habit, and the places where they keep their arrays."""

import asyncio
import os

import pytest

from nbdraid.service.members.folder import is_new_image_path
from tests.support.mounts import small_exfat
from tests.support.server import attached, make_array, snapshot, wait_for
from tests.support.terminal import read, write


@pytest.fixture
def images(terminal):
    return make_array(terminal.folder / "array")


def test_mdadms_options(terminal):
    terminal.run("create a -l raid6 --raid-devices=5 -c 16K -x 1 --size 1M")
    terminal.serve("b --create -l 1 -n 3 --size 1M")
    a, b = terminal.status("a"), terminal.status("b")
    assert (str(a["level"]), a["raid_members"], a["chunk"], len(a["members"])) == ("6", 5, 16384, 6)
    assert (str(b["level"]), b["raid_members"]) == ("1", 3)


def test_missing_among_the_members_to_serve(terminal, images):
    assert "degraded" in terminal.serve(f"{images[0]} missing {images[2]} {images[3]}").stdout


@pytest.mark.parametrize(
    ("command", "level", "members", "old_bytes"),
    [
        ("create", 1, "missing a", 0),
        ("create", 5, "a missing b", 1 << 20),
        ("create", 6, "a b c missing", 0),
        ("create", 6, "missing a missing b", 1 << 20),
        ("create", 10, "a b missing c", 1 << 20),
        ("serve --create", 5, "missing a b", 0),
    ],
)
def test_an_array_is_made_with_members_missing(terminal, command, level, members, old_bytes):
    words, data = members.split(), os.urandom(1 << 20)
    for name in set(words) - {"missing"}:
        with open(terminal.folder / name, "wb") as image:
            image.seek(1 << 20)
            image.write(os.urandom(old_bytes))
            image.truncate(3 << 20)
    if command == "create":
        server = terminal.follow(terminal.run(f"create -l {level} {members} --force"), "serve")
    else:
        server = terminal.serve(f"--create -l {level} {members}")
    slots = terminal.status(server.control)["members"]
    assert [os.path.basename(slot["path"] or "missing") for slot in slots] == words
    write(server, data)
    for number in range(words.count("missing")):
        wait_for(lambda: terminal.status(server.control)["task"] is None)
        terminal.run(f"add {server.control} new{number} --wait")
    assert "0 mismatches" in terminal.run(f"scrub {server.control} --wait").stdout
    terminal.run(f"fail {server.control} a")
    assert read(server, len(data)) == data


@pytest.mark.parametrize(
    "line",
    ["5 a missing missing", "0 a missing", "6 a b c missing", "1 a b missing -x 1", "1 z missing"],
)
def test_too_much_is_missing(terminal, line):
    for name in "abc":
        (terminal.folder / name).write_bytes(b"old data" * (1 << 18))
    before = snapshot(terminal.folder)
    terminal.refused(f"create --force -l {line}")
    assert snapshot(terminal.folder) == before


def test_a_members_path_stands_for_its_slot(terminal, images):
    terminal.serve("array")
    assert "slot 1" in terminal.run("inject array array/member1.img delay --ms 1ms").stdout
    terminal.run("replace array array/member1.img --wait")
    assert "no slot" in terminal.refused("fail array array/member1.img").stderr
    (terminal.folder / "by-id").symlink_to(images[2])
    assert "Slot 2 is failed" in terminal.run("fail array by-id").stdout
    terminal.run("remove array by-id")
    states = [member["state"] for member in terminal.status("array")["members"]]
    assert states[:4] == ["active", "active", "missing", "active"]


def test_add_makes_an_image_at_a_new_path(terminal, images):
    server = terminal.serve("array")
    terminal.run("fail array 0")
    terminal.refused("add array nowhere/new.img")
    assert "a new image" in terminal.run("add array new.img --wait").stdout
    server.stop()
    status = terminal.status("array")
    assert status["state"] == "optimal"
    assert status["members"][0]["path"] == str(terminal.folder / "new.img")


def test_a_mistyped_device_is_no_place_for_an_image():
    assert not is_new_image_path("/dev/no-such-disk") and is_new_image_path("/tmp/no-such-image")


def test_a_tilde_that_the_shell_left(terminal, images):
    server = terminal.serve("~/array --socket=~/x --control=~/c")
    assert server.uri.endswith(f"{terminal.folder}/x") and (terminal.folder / "x").is_socket()
    assert terminal.status("~/c")["serving"]


def test_every_command_takes_its_array_from_the_environment(terminal):
    terminal.env["NBDRAID_DIR"] = "array"
    terminal.run("create -l 6 -n 4 --size 1M")
    assert "RAID 6" in terminal.run("examine").stdout
    terminal.serve()
    for line in ("inject 0 clear", "fail 1", "remove 1", "add --wait", "replace 2 --wait"):
        terminal.run(line)
    terminal.run("add spare.img")
    assert "50 MiB" in terminal.run("rate-limit 50M").stdout
    assert "0 mismatches" in terminal.run("scrub --wait").stdout
    assert "spare.img" in terminal.run("status --check").stdout
    assert "RAID 6" in terminal.run("reliability").stdout
    terminal.refused("add arary")  # a mistyped ARRAY must not become a member
    assert not (terminal.folder / "arary").exists()


def test_the_status_of_a_live_member_is_its_arrays(terminal, images):
    for targets in ("array", " ".join(map(str, images))):
        server = terminal.serve(targets)
        assert terminal.status(images[1])["serving"]
        server.stop()


def test_a_link_to_some_other_disk_is_named(terminal, images):
    (terminal.folder / "other.img").write_bytes(os.urandom(2 << 20))
    images[1].unlink()
    (terminal.folder / "array/member1.link").symlink_to("../other.img")
    for command in (terminal.run("status array"), terminal.serve("array")):
        assert "member1.link" in command.stderr and "other.img" in command.stderr


@pytest.mark.parametrize("command", ["examine", "serve", "create -l 1 array/member0.img"])
def test_a_nul_in_a_uri_is_bad_input(terminal, images, command):
    assert "NUL" in terminal.refused(f"{command} nbd+unix:///?socket=%00name").text


def test_a_folder_on_exfat_needs_no_option(terminal):
    with small_exfat(64 << 20) as folder:
        for _ in range(2):
            server = terminal.serve(f"{folder}/array --create --size 3M")
            assert "is in use" in terminal.refused(f"serve {folder}/array").stderr
            terminal.run(f"fail {folder}/array 1")
            terminal.run(f"add {folder}/array --wait")
            assert "optimal" in terminal.follow(server, "status").stdout
            assert server.stop().code == 0
        assert not (folder / "array/control.sock").exists()


def test_the_flusher_warning_waits_for_this_hosts_kernel(terminal):
    terminal.is_privileged = False
    server = terminal.serve("array --create --size 3M")
    device = terminal.folder.with_name("block") / "nbd3"

    async def attach():
        async with attached(server) as nbd:
            await nbd.read(0, 512)
            assert "warning" not in server.stderr
            device.mkdir(parents=True)
            (device / "size").write_text(f"{(3 << 20) // 512}\n")
            (device / "pid").write_text("1\n")
            wait_for(lambda: "PR_SET_IO_FLUSHER" in server.stderr)

    asyncio.run(attach())
    assert "/dev/nbd3" in server.stderr
