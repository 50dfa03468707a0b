"""The files that people really bring: maps under any name, images in pieces, and containers."""

import os
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from nbdraid.array.metadata.create import Spec
from nbdraid.disk.local.file import DiskBusyError, open_file
from nbdraid.service.members.sources import members_in
from nbdraid.service.provision.creation import CreateRequest, create_on_members
from nbdraid.service.recovery.examination import examine
from tests.recovery.md_arrays import KIB, MIB
from tests.recovery.opening import contents, examined, opened, overwrite, punch, refusal
from tests.support.mounts import loop_device
from tests.support.server import attached, run, serve

RAID5 = "raid5-left-symmetric"


@pytest.fixture
def disks(md_arrays):
    return [
        path.rename(path.with_name(f"disk{slot}.img"))
        for slot, path in enumerate(md_arrays.copy(RAID5))
    ]


def damage(image, map_name, command="", encoding="ascii"):
    path = punch(image, (MIB, MIB + 64 * KIB), map_path=image.parent / map_name)
    heading = f"# Command line: ddrescue {command}\n" if command else ""
    path.write_text(heading + path.read_text(), encoding, newline="\r\n")
    return path


@pytest.mark.parametrize(
    ("name", "command", "encoding"),
    [
        *(("disk0.log", "", e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        *((n, "", "ascii") for n in ("disk0.MAP", "DISK0.map", "disk0.ddrescue.map", "disk0.txt")),
        *((n, "", "ascii") for n in ("disk0_rescue.log", "map-disk0", "disk0.map.bak")),
        ("mapfile", "-d -r 3 /dev/sdb /mnt/usb/disk0.img mapfile", "ascii"),
        ("mapfile", "old/disk1.img disk0.img mapfile -b 4096 --idirect", "utf-16"),
        ("bay 1.txt", "/dev/sdb /my disks/disk0.img /my disks/bay 1.txt", "ascii"),
        ("disk0.map", "/dev/sdb disk1.img disk1.map", "ascii"),  # both were renamed since
    ],
)
async def test_a_map_is_found_by_its_content(md_arrays, disks, name, command, encoding):
    path = damage(disks[0], name, command, encoding)
    (disks[0].parent / "disk0.ddrescue.notes").write_text("it clicks")
    for names in (disks, [*disks, path]):
        assert await contents(names) == md_arrays.contents(RAID5)
        result = await examine(list(map(str, names)))
        assert [m["map"] for m in result["arrays"][0]["members"]] == [str(path), None, None, None]
        assert result["others"] == []


async def test_a_map_from_another_folder_is_applied_if_it_is_named(md_arrays, disks, tmp_path):
    path = damage(disks[0], "disk0.map").rename(tmp_path / "disk0.map")
    assert await contents([*disks, path]) == md_arrays.contents(RAID5)


async def test_a_map_that_matches_no_image_is_named(disks):
    damage(disks[3], "disk3.log")  # of an image that is left out, and so no concern
    for name in ("mapfile", "disk1_2.map"):
        path = damage(disks[0], name, "/dev/sdb gone.img mapfile")
        (other,) = (await examine(list(map(str, disks[:3]))))["others"]
        assert other["path"] == str(path) and "not applied" in other["note"]
        path.unlink()


async def test_a_map_that_was_damaged_is_never_passed_over_in_silence(md_arrays, disks):
    path = damage(disks[0], "disk0.log")
    path.write_bytes(b"# Mapfile. Created by GNU ddrescue version 1.27\0\n" + path.read_bytes())
    assert await contents(disks) == md_arrays.contents(RAID5)
    for name, data in (("disk0.log", b""), ("disk0.MAP", bytes(512)), ("mapfile", b"")):
        path = path.rename(path.with_name(name))
        path.write_bytes(data)
        (other,) = (await examine(list(map(str, disks))))["others"]
        assert other["path"] == str(path) and "it is empty" in other["note"]


async def test_a_map_whose_name_and_command_line_disagree_is_refused(md_arrays, disks):
    path = damage(disks[1], "disk0.map", "/dev/sdc disk1.img disk0.map")
    assert "cannot tell which image" in await refusal(disks)
    path.rename(f"{disks[1]}.mapfile")
    assert await contents(disks) == md_arrays.contents(RAID5)


def cut_up(image, piece_bytes, *options):
    options = options or ("--numeric-suffixes=1", "--suffix-length=3")
    prefix = f"{image.with_suffix('')}."
    subprocess.run(["split", "-b", str(piece_bytes), *options, image, prefix], check=True)
    image.unlink()


@pytest.mark.parametrize(
    ("name", "piece_bytes", "options"),
    [
        (RAID5, 300_001, ()),
        (RAID5, MIB + 4096, ("-a2",)),
        ("raid5-1.0", 256 * KIB, ("-d",)),
        ("last-0.90", MIB, ()),
    ],
)
async def test_split_images_open_as_one_disk(md_arrays, name, piece_bytes, options):
    members = md_arrays.copy(name)
    for path in members:
        cut_up(path, piece_bytes, *options)
    pieces = sorted(members[0].parent.iterdir())
    firsts = await members_in(str(members[0].parent), whole_disks=True)
    assert len(firsts) == len(members) < len(pieces)
    assert await contents(pieces) == await contents(firsts) == md_arrays.contents(name)
    result = await examine(list(map(str, pieces)))
    assert (result["arrays"][0]["data"], result["others"]) == ("complete", [])
    assert "split image" in await refusal(pieces, read_only=False)


async def test_a_piece_that_is_missing_or_short_is_never_closed_up(md_arrays, disks):
    damage(disks[1], "disk1.map")
    for path in disks:
        cut_up(path, 128 * KIB)
    folder = disks[0].parent
    (folder / "disk0.010").unlink()
    assert await contents(sorted(folder.iterdir())) == md_arrays.contents(RAID5)
    array = await examined([folder])
    assert [m["lacking_bytes"] for m in array["members"]] == [128 * KIB, 64 * KIB, 0, 0]
    os.truncate(folder / "disk2.009", 4096)
    result = await examine([str(folder)])
    assert result["arrays"][0]["data"] == "partial"
    assert result["others"][0]["path"] == str(folder / "disk2.009")


async def test_members_that_are_only_numbered_like_pieces_stay_apart(md_arrays, disks):
    members = [path.rename(path.with_name(f"disk.00{n}")) for n, path in enumerate(disks, 1)]
    assert await contents(members, read_only=False) == md_arrays.contents(RAID5)
    overwrite(members[0], 4096, bytes(4096))
    assert await contents(members) == md_arrays.contents(RAID5)


PACKERS = {
    "qcow2": "qemu-img convert -O qcow2 {raw} {stem}.qcow2",
    "VMDK": "qemu-img convert -O vmdk {raw} {stem}.vmdk",
    "VHDX": "qemu-img convert -O vhdx {raw} {stem}.vhdx",
    "VHD": "qemu-img convert -O vpc {raw} {stem}.vhd",
    "VDI": "qemu-img convert -O vdi {raw} {stem}.vdi",
    "E01": "ewfacquire -q -u -S 1MiB -t {stem} {raw}",
    "gzip": "gzip -1k {raw}",
    "xz": "xz -0k {raw}",
    "zstd": "zstd -q {raw}",
    "bzip2": "bzip2 -k {raw}",
    "lz4": "lz4 -q {raw} {raw}.lz4",
}


def shell(command, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    subprocess.run(command, shell=True, check=True, timeout=240, **quiet, **options)


def stop_daemon(folder):
    for pid_file in folder.glob("*.pid"):
        os.kill(int(pid_file.read_text()), signal.SIGTERM)


@pytest.mark.parametrize(("kind", "has_map"), [*((k, False) for k in PACKERS), ("qcow2", True)])
async def test_the_command_given_for_a_container_makes_it_usable(
    md_arrays, disks, short_tmp, monkeypatch, kind, has_map
):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(short_tmp))
    folder = short_tmp / "it's a $(NAS)"
    folder.mkdir()
    raw = Path(folder, "disk0.img")
    raw.write_bytes(disks[0].read_bytes())
    if has_map:
        damage(raw, "disk0.map")
    shell(PACKERS[kind].format(raw=raw.name, stem=raw.stem), cwd=folder)
    raw.unlink()
    (other,) = [each for each in (await examine([str(folder)]))["others"] if each["command"]]
    assert kind in other["holds"]
    assert other["command"] in await refusal([other["path"]])
    with ExitStack() as undo:
        undo.callback(stop_daemon, short_tmp)
        shell(other["command"])
        if kind == "E01":
            undo.callback(subprocess.run, ["fusermount", "-uz", Path(other["usable_as"]).parent])
        # A RAID 5 that lacks a member needs every byte of the others.
        others = disks[1:] if has_map else disks[1:3]
        assert await contents([other["usable_as"], *others]) == md_arrays.contents(RAID5)


def test_examine_prints_the_commands_ready_to_paste(disks):
    shell(f"xz -0 {disks[0].name} {disks[1].name}", cwd=disks[0].parent)
    *script, last = run("examine", disks[0].parent).stdout.partition("run:\n")[2].splitlines()
    shell("\n".join(script))
    assert "all there" in run(*last.split()[1:]).stdout


async def test_each_array_of_a_nas_is_served_at_once_from_its_devices(md_arrays):
    with ExitStack() as stack:
        images = md_arrays.copy("nas")
        devices = [stack.enter_context(loop_device(image)) for image in images]
        servers = {
            name: stack.enter_context(
                serve(*devices, "--read-only", "--array", name, control=False)
            )
            for name in ("system", "data")
        }
        for name, server in servers.items():
            assert server.status()["name"] == f"nas:{name}"
            expected = await contents(images, array=name)
            async with attached(server) as nbd:
                assert await nbd.read(0, len(expected)) == expected


async def test_readers_share_devices_and_keep_writers_out(short_tmp):
    images = [short_tmp / f"disk{slot}" for slot in range(2)]
    with ExitStack() as stack:
        for image in images:
            image.write_bytes(bytes(2 * MIB))
        devices = [str(stack.enter_context(loop_device(image))) for image in images]
        await create_on_members(devices, CreateRequest(Spec("1", 2)), print)
        async with opened(devices) as one, opened(devices) as other:
            assert await one.array.read(0, 512) == await other.array.read(0, 512)
            assert "is in use" in await refusal(devices, read_only=False)
        first, second = (open_file(devices[0], read_only=True) for _ in range(2))
        await first.close()
        with pytest.raises(DiskBusyError):
            open_file(devices[0], read_only=False)
        await second.close()
        async with opened(devices, read_only=False):
            assert "is in use" in await refusal(devices)
        stack.callback(os.close, os.open(devices[0], os.O_RDONLY | os.O_EXCL))  # as a mount does
        assert "is in use" in await refusal(devices)
