import json
import os
import stat
import tarfile

from tests.support.server import make_array, run, snapshot


def status_of(folder):
    return json.loads(run("status", folder, "--json").stdout)


def test_a_folder_is_private_and_the_rounding_is_told(tmp_path):
    folder = tmp_path / "new"
    options = ["--level", "raid5", "--members", 3, "--spares", 1, "--size", 241059]
    result = run("create", folder, *options, "--name", "tank", "--preallocate")
    assert "rounded up from 241,059" in result.stdout and "262,144 bytes" in result.stdout
    images = [folder / f"member{number}.img" for number in range(4)]
    assert sorted(folder.iterdir()) == images
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    for image in map(os.stat, images):
        assert stat.S_IMODE(image.st_mode) == 0o600
        assert image.st_blocks * 512 >= image.st_size
    status = status_of(folder)
    assert (status["name"], status["size"], status["unsynced_bytes"]) == ("tank", 262144, 0)
    members = [(m["slot"], m["path"], m["state"]) for m in status["members"]]
    assert members == [
        *((slot, str(images[slot]), "active") for slot in range(3)),
        (None, str(images[3]), "spare"),
    ]


def test_force_replaces_the_whole_old_array_and_saves_its_superblocks(tmp_path):
    folder, outside = tmp_path / "a", tmp_path / "outside"
    images = make_array(folder, members=5)
    superblocks = {image.read_bytes()[4096:8192] for image in images}
    images[3].rename(folder / "renamed")
    images[0].rename(outside)
    images[0].symlink_to(outside)
    (folder / "notes").write_text("kept")
    before = snapshot(tmp_path)
    options = ["--level", 1, "--members", 2, "--force"]

    assert run("create", folder, *options, "--size", "7.9E", check=False).returncode == 1
    assert snapshot(tmp_path) == before

    result = run("create", folder, *options, "--size", "1M")
    assert "renamed holds a member of array" in result.stderr and "slot 3 of 5" in result.stderr
    (backup,) = folder.glob("*.tar.gz")
    assert str(backup) in result.stdout
    with tarfile.open(backup) as archive:
        heads = [archive.extractfile(e).read() for e in archive if e.name.endswith(".at-0")]
    assert {head[4096:8192] for head in heads} == superblocks
    assert set(folder.iterdir()) == {*images[:2], folder / "notes", backup}
    assert snapshot(tmp_path)[outside] == before[outside]
    status = status_of(folder)
    assert (status["level"], status["state"], status["left_out"]) == (1, "optimal", [])


def test_members_that_exist_take_their_slots_in_order(tmp_path):
    a, b, c = make_array(tmp_path, members=3)
    result = run("create", "--level", 1, "--spares", 1, "--force", c.name, a, b, cwd=tmp_path)
    assert result.stderr.count("Overwriting") == 3
    assert len(list(tmp_path.glob("superblocks-backup-*"))) == 1
    members = [(m["slot"], m["path"]) for m in status_of(tmp_path)["members"]]
    assert members == [(0, str(c)), (1, str(a)), (None, str(b))]
