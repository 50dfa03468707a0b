"""From images to files, through the real commands and real clients."""

import json
import os
import shlex
import shutil
import subprocess

from tests.recovery.md_arrays import MIB, PATTERN
from tests.recovery.opening import digests, overwrite, punch
from tests.support.guest import run_guest
from tests.support.mounts import as_root, small_tmpfs
from tests.support.server import make_array, run, serve, snapshot

# It may read the interpreter and the project wherever they lie, and has no other privilege.
NOBODY = [
    *("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"),
    *("--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"),
]


def tool(*command):
    return subprocess.run(command, capture_output=True, check=True, timeout=240).stdout


def copied(server):
    return tool("nbdcopy", server.uri, "-")


def test_the_command_that_examine_prints_leads_to_the_files(md_arrays, tmp_path):
    folder = tmp_path / "it's a $(NAS)"
    folder.mkdir()
    for slot, source in enumerate(md_arrays.members("nas")):
        disk = shutil.copyfile(source, folder / f"-disk {slot};.img")
        punch(disk, ((4 + slot) * MIB, (5 + slot) * MIB))
    (folder / "notes.txt").write_text("bay 2 clicks")
    (folder / "lost+found").mkdir()
    before, everything = snapshot(folder), sorted(os.listdir(folder))

    text = run("examine", "--", *everything, cwd=folder).stdout
    assert text.count("all there") == 3 and "3-31  missing" in text and "lacks 1 MiB" in text
    assert "Holds:  an ext4 filesystem" in text
    (command,) = [line for line in text.splitlines() if "Next:" in line and "nas:data" in line]
    with serve(*shlex.split(command)[3:], cwd=folder) as server:
        (tmp_path / "volume").write_bytes(copied(server))
        assert "make up for every gap" in server.log
    tool("e2fsck", "-fn", tmp_path / "volume")
    assert tool("debugfs", "-R", "cat /photo", tmp_path / "volume") == PATTERN[:1_000_000]

    with serve(
        *(f"./{name}" for name in everything), "--read-only", "--array", "system", cwd=folder
    ) as server:
        assert copied(server) == md_arrays.contents("nas/system")
    for more in ([], ["--create"]):
        result = run(
            "serve",
            folder,
            "--socket",
            tmp_path / "s",
            "--control",
            tmp_path / "c",
            *more,
            check=False,
        )
        assert result.returncode == 1 and "--array" in result.stderr
    assert snapshot(folder) == before


def test_a_user_who_is_not_root_on_read_only_media_with_an_overlay(md_arrays, short_tmp):
    short_tmp.chmod(0o777)
    expected, prefix = md_arrays.contents("last-0.90"), NOBODY if os.geteuid() == 0 else ()
    with small_tmpfs(16 * MIB) as media:
        disks = [shutil.copy(path, media) for path in md_arrays.members("last-0.90")]
        as_root("mount", "-o", "remount,ro", media)
        arguments = [media, "--overlay", short_tmp / "scratch", "--socket", short_tmp / "nbd"]
        arguments += ["--control", short_tmp / "control"]
        with serve(*arguments, prefix=prefix) as server:
            assert "writes go to" in server.output
            tool("qemu-io", "-f", "raw", "-c", "write -P 120 100 5000", "-c", "flush", server.uri)
            server.kill()
        with serve(*arguments, prefix=prefix) as server:
            assert copied(server) == expected[:100] + b"x" * 5000 + expected[5100:]
        assert (short_tmp / "scratch").stat().st_uid != 0
        assert digests(disks) == digests(md_arrays.members("last-0.90"))
        assert json.loads(run("status", media, "--json").stdout)["state"] == "optimal"


def test_a_filesystem_is_repaired_and_changed_in_the_overlay_alone(md_arrays, tmp_path):
    disks = md_arrays.members("nas")[1:]
    before = digests(disks)
    script = """
        set -e
        nbd-client $NBD_HOST $NBD_PORT /dev/nbd0
        e2fsck -fy /dev/nbd0
        mount /dev/nbd0 /mnt; mv /mnt/photo /mnt/found; umount /mnt
        nbd-client -d /dev/nbd0
    """
    arguments = [*disks, "--array", "data", "--overlay", tmp_path / "scratch"]
    with serve(*arguments) as server:
        run_guest(script, nbd_socket=server.socket)
    with serve(*arguments) as server:
        (tmp_path / "volume").write_bytes(copied(server))
    tool("e2fsck", "-fn", tmp_path / "volume")
    assert tool("debugfs", "-R", "cat /found", tmp_path / "volume") == PATTERN[:1_000_000]
    assert digests(disks) == before


def test_a_stated_geometry(md_arrays):
    first, _, *rest = md_arrays.members("raid5-right-symmetric")
    geometry = ["--level", "raid5", "--chunk", "16k", "--layout", "rs", "--data-offset", "2048s"]
    with serve(first, "missing", *rest, "--read-only", *geometry) as server:
        assert copied(server) == md_arrays.contents("raid5-right-symmetric")
        assert server.status()["state"] == "degraded"


def test_examine_on_our_own_array_and_on_what_is_wrong_with_it(md_arrays, tmp_path):
    members = make_array(tmp_path / "array")
    with serve(tmp_path / "array"):
        (array,) = json.loads(run("examine", tmp_path / "array", "--json").stdout)["arrays"]
    assert (array["level"], array["data"], array["missing_slots"]) == (5, "complete", [])

    overwrite(members[1], 4096 + 40, b"damage")
    result = run("examine", *members, tmp_path / "absent", check=False)
    assert result.returncode == 1 and "all there" in result.stdout
    assert "bad checksum" in result.stderr and "No such file" in result.stderr
    assert f"{members[0]} missing {members[2]}" in result.stdout

    result = run("examine", *md_arrays.members("imsm"), *md_arrays.members("ddf"), check=False)
    assert result.returncode == 1 and "Intel IMSM" in result.stderr and "DDF RAID" in result.stderr
