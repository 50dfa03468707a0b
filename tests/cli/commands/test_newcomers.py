"""Used disks, slow disks and copies, as the commands meet them."""

import json
import shutil
import subprocess
import tarfile
from contextlib import ExitStack

import pytest

from tests.support.mounts import loop_device
from tests.support.server import attached, make_array, run, serve

MIB = 1 << 20

pytestmark = pytest.mark.slow


def partitioned(path):
    path.write_bytes(bytes(8 * MIB))
    subprocess.run(["sgdisk", "--new=1:0:0", path], check=True, capture_output=True)
    assert set(signatures_on(path)) == {"gpt", "PMBR"}
    return path, path.read_bytes()[-512:]


def signatures_on(path):
    command = ["wipefs", "--no-act", "--noheadings", "--output=TYPE", path]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()


def check_wiped_and_saved(path, last_sector, folder, result):
    assert signatures_on(path) == ["linux_raid_member"]
    (backup,) = [each for each in folder.glob("*.tar.gz") if str(each) in result.stdout]
    with tarfile.open(backup) as archive:
        assert any(archive.extractfile(each).read().endswith(last_sector) for each in archive)


def test_no_partition_table_is_left_for_firmware_to_repair(short_tmp):
    folder, elsewhere = short_tmp / "array", short_tmp / "saved"
    first, second, third = (partitioned(short_tmp / name) for name in "abc")
    (other := short_tmp / "other").write_bytes(bytes(8 * MIB))
    created = run("create", "-l1", "--size", "2M", "--force", first[0], other)
    check_wiped_and_saved(*first, short_tmp, created)
    make_array(folder, level=1, members=2)
    with serve(folder) as server:
        refused = server.run("add", second[0], "--force", "--backup-dir", other / "x", check=False)
        assert "cannot save" in refused.stderr and "gpt" in signatures_on(second[0])
        check_wiped_and_saved(*second, folder, server.run("add", second[0], "--force"))
        replaced = server.run(
            "replace", 0, third[0], "--force", "--backup-dir", elsewhere, "--wait"
        )
        check_wiped_and_saved(*third, elsewhere, replaced)


def test_write_mostly_is_set_shown_and_understood_by_mdadm(short_tmp):
    local, slow, later = members = [short_tmp / name for name in ("local", "slow", "later")]
    for path in members:
        path.write_bytes(bytes(4 * MIB))
    assert f"{slow}  (write-mostly)" in run("create", "-l1", local, "--write-mostly", slow).stdout
    with serve(local, slow) as server:
        server.run("add", later, "--write-mostly")
        assert [m["write_mostly"] for m in server.status()["members"]] == [False, True, True]
        assert f"{slow}  (write-mostly)" in server.run("status").stdout
    for path in members:
        shown = subprocess.run(["mdadm", "--examine", path], capture_output=True, text=True)
        assert ("write-mostly" in shown.stdout) == (path != local), shown
    folder = short_tmp / "new"
    assert (
        "no slot 2" in run("create", folder, "-l1", "-n2", "--size=1M", "-W2", check=False).stderr
    )


def test_create_leaves_slack_on_devices(short_tmp):
    images = [short_tmp / name for name in "ab"]
    with ExitStack() as stack:
        for image in images:
            with open(image, "wb") as file:
                file.truncate(256 * MIB)
        devices = [stack.enter_context(loop_device(image)) for image in images]
        size_bytes = (256 - 32 - 1) * MIB - (256 << 10)  # the last is for the checksums
        assert f"({size_bytes:,} bytes)" in run("create", "-l1", *devices).stdout


async def test_copies_of_a_served_array_are_in_doubt_and_shown_as_forced(short_tmp):
    images, copies = make_array(short_tmp / "array"), short_tmp / "copies"
    copies.mkdir()
    with serve(short_tmp / "array") as server:
        async with attached(server) as nbd:
            await nbd.write(0, [old := b"old " * (3 * MIB // 4)])
    for image in images[:2]:
        shutil.copy(image, copies)
    with serve(short_tmp / "array") as server:
        async with attached(server) as nbd:
            await nbd.write(2 * MIB, [b"new " * (MIB // 8)])
    for image in images[2:]:
        shutil.copy(image, copies)
    (array,) = json.loads(run("examine", copies, "--json").stdout)["arrays"]
    assert array["at_risk"] == [{"offset": 0, "length": array["at_risk_bytes"]}]
    assert array["at_risk_bytes"] == array["size"]
    assert [member["forced"] for member in array["members"]] == [True, True, False, False]
    with serve(*array["command"].split()[2:]) as server:
        rows = [line.split()[:2] for line in server.run("status").stdout.splitlines()]
        assert ["0", "forced"] in rows and ["2", "active"] in rows
        async with attached(server) as nbd:
            data = bytes(await nbd.read(0, 3 * MIB))
    assert data.replace(b"new ", b"old ") == old
