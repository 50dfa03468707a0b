"""Each mistake gets an error that names it, and changes nothing."""

import os
import shutil
import socket
import subprocess

import pytest

from tests.support.server import make_array, run, serve, snapshot

NEW = ("--level", 5, "--members", 4, "--size", "3M")


@pytest.fixture
def refused(short_tmp):
    def check(*arguments, saying):
        if arguments[0] == "serve" and not {"--socket", "--port"} & set(arguments):
            arguments += ("--socket", short_tmp / "refused.sock")
        before = snapshot(short_tmp)
        result = run(*arguments, check=False, cwd=short_tmp)
        assert (result.returncode, result.stdout) == (1, "")
        error = result.stderr.partition("error: ")[2]
        assert saying in error and "action: " in error, result.stderr
        assert snapshot(short_tmp) == before

    return check


@pytest.fixture
def images(short_tmp):
    return make_array(short_tmp / "a")


def blanks(folder, count=3):
    paths = [folder / f"disk{number}" for number in range(count)]
    for path in paths:
        path.touch()
        os.truncate(path, 2 << 20)
    return paths


def patch(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def test_create_over_an_array_whatever_its_files_are_called(refused, images):
    for number, image in enumerate(images):
        image.rename(image.with_name(f"other{number}"))
    refused("create", "a", *NEW, saying="a member of array 'nbdraid'")


def test_create_over_a_file_that_has_a_members_name(refused, short_tmp):
    (short_tmp / "member3.img").write_text("precious")
    refused("create", short_tmp, *NEW, saying="member3.img holds unknown data")
    refused("serve", short_tmp, "--create", "--force", saying="member3.img")


def test_create_checks_every_member_before_writing_any(refused, short_tmp):
    disks = blanks(short_tmp)
    subprocess.run(["mkfs.ext4", "-q", disks[2]], check=True, capture_output=True, timeout=60)
    refused("create", "--level", 5, *disks, saying="disk2 holds an ext")


def test_create_over_a_partition_table(refused, short_tmp):
    disks = blanks(short_tmp)
    entry = bytes([0, 0, 2, 0, 0x83, 0, 0, 0, 1, 0, 0, 0, 0, 8, 0, 0])
    patch(disks[1], 446, entry.ljust(64, b"\0") + b"\x55\xaa")
    refused("create", "--level", 5, *disks, saying="partition table")


def test_the_same_member_twice(refused, short_tmp, images):
    disks = blanks(short_tmp)
    os.link(disks[0], short_tmp / "alias")
    refused("create", "--level", 5, *disks, "alias", "--force", saying="twice")
    refused("serve", *images, "a/../a/member0.img", saying="twice")
    shutil.copy(images[0], short_tmp / "a/copy")
    refused("serve", "a", saying="twice")


def test_members_of_different_arrays(refused, short_tmp, images):
    make_array(short_tmp / "b")[3].rename(images[3])
    refused("serve", "a", saying="different arrays")


def test_a_short_member(refused, short_tmp, images):
    os.truncate(images[1], images[1].stat().st_size - 4096)
    refused("serve", "a", saying="too short")
    refused("create", "--level", 5, "--size", "1G", *blanks(short_tmp), saying="too small")


def test_a_bad_superblock_checksum(refused, images):
    patch(images[2], 4096 + 40, b"!")
    refused("serve", "a", "--create", saying="checksum")


@pytest.mark.parametrize(
    ("options", "saying"),
    [
        (("--level", 6, "--members", 3), "4 to 32 members"),
        (("--level", 7), "unknown RAID level"),
        (("--chunk", "48K"), "power of two"),
        (("--size", "0"), "zero"),
        (("--size", "7.9E", "--level", 1), "cannot"),
        (("--level", 0, "--spares", 1), "no redundancy"),
    ],
)
def test_an_impossible_geometry_leaves_no_folder(refused, options, saying):
    refused("create", "new/deep", *NEW, *options, saying=saying)


def test_a_port_in_use(refused, images):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        refused("serve", "new", "--create", "--port", port, saying="in use")
        refused("serve", "a", "--metrics-port", port, saying="in use")


def test_unusable_socket_paths(refused, short_tmp, images):
    refused("serve", "a", "--socket", short_tmp / ("s" * 108), saying="too long")
    refused("serve", "a", "--socket", images[0], saying="not a socket")
    refused("serve", "a", "--socket", "a/control.sock", saying="different paths")


def test_unusable_tls_files(refused, images):
    refused("serve", "a", "--tls-ca", "ca.pem", saying="both a certificate and its key")
    refused("serve", "a", "--tls-cert", "absent.pem", "--tls-key", "k", saying="absent.pem")


def test_no_array(refused):
    refused("serve", "nothing", saying="no array")
    refused("status", ".", saying="no array")


def test_nothing_disturbs_a_running_server(refused, short_tmp, images):
    make_array(short_tmp / "b")
    with serve(short_tmp / "a") as server:
        refused("serve", "a", saying="in use")
        refused("serve", *images, "--control", "other.sock", "--force", saying="in use")
        refused("serve", "b", "--socket", server.socket, saying="in use")
        refused("create", "a", *NEW, "--force", saying="in use")
        refused("create", "--level", 1, *images[:2], "--force", saying="in use")
        assert server.status()["state"] == "optimal"
        subprocess.run(["nbdinfo", server.uri], check=True, timeout=60)
    with serve(*images):
        refused("create", "a", *NEW, "--force", saying="in use")


def test_serve_create_among_links_to_disks_that_are_not_mounted(refused, short_tmp):
    (short_tmp / "a").mkdir()
    (short_tmp / "a/member0.link").symlink_to(short_tmp / "unmounted/member0.img")
    refused("serve", "a", "--create", saying="leads nowhere")
