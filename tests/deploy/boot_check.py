"""Boot real systemd with the units, in QEMU, on the image's files.

It takes minutes, so it runs only by name: pytest tests/deploy/boot_check.py
"""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.deploy.image import DEPLOY, PROJECT_ROOT, built_image, output_of
from tests.support import guest_runner

PACKAGES = ["systemd", "systemd-sysv", "udev", "e2fsprogs", "mount"]
MANUAL = (PROJECT_ROOT / "docs/deployment.md").read_text()
INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
mkdir -p /dev /new
mount -t devtmpfs dev /dev
modprobe -a virtio_pci virtio_blk crc32c_generic nbd ext4
mount -t ext4 /dev/vda /new
exec switch_root /new /lib/systemd/systemd
"""
DRIVER = """[Service]
ExecStart=/bin/sh -ex /boot_steps.sh
StandardOutput=file:/dev/ttyS1
[Unit]
SuccessAction=poweroff
FailureAction=poweroff
"""


def install(root):
    """As the manual says, but for the steps that need a running system."""
    units = root / "etc/systemd/system"
    for path in [*DEPLOY.glob("systemd/*.service"), *DEPLOY.glob("systemd/*.timer")]:
        shutil.copy(path, units)
    shutil.copy(DEPLOY / "systemd/nbdraid.sysusers", root / "usr/lib/sysusers.d/nbdraid.conf")
    output_of("chroot", root, "userdel", "nbdraid")  # the image's, which sysusers must replace
    (root / "fstab.line").write_text(re.search(r"^/dev/nbd0 .*\n", MANUAL, re.M)[0])
    (root / "fstab.template").write_text(re.search(r"^LABEL=data .*\n", MANUAL, re.M)[0])
    shutil.copy(Path(__file__).with_name("boot_steps.sh"), root)
    (units / "steps.service").write_text(DRIVER)
    (units / "multi-user.target.wants/steps.service").symlink_to("../steps.service")


def boot(folder):
    """Returns what the steps printed, and the console."""
    kernel = guest_runner.cached_image()
    (folder / "extra").mkdir(exist_ok=True)
    (folder / "extra/init").write_text(INIT)
    (folder / "extra/init").chmod(0o755)
    initramfs = (kernel / "initramfs").read_bytes() + guest_runner.archive(folder / "extra")
    (folder / "initramfs").write_bytes(initramfs)
    words = "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests rw"
    words += " no_timer_check"  # which panics when the host is busy
    words += " systemd.journald.forward_to_console=1 systemd.getty_auto=0"
    command = ["qemu-system-x86_64", "-accel", "tcg", "-m", "768", "-nodefaults", "-no-reboot"]
    command += ["-display", "none", "-kernel", kernel / "vmlinuz", "-initrd", "initramfs"]
    command += ["-append", words, "-serial", "file:console", "-serial", "file:steps"]
    for disk in ("root.img", "member.img"):
        command += ["-drive", f"file={disk},format=raw,if=virtio,cache=unsafe"]
    subprocess.run(command, cwd=folder, check=True, timeout=900, stdin=subprocess.DEVNULL)
    return [(folder / name).read_text(errors="replace") for name in ("steps", "console")]


def check(root, folder):
    output_of("mkfs.ext4", "-q", "-d", root, folder / "root.img", "2G")
    output_of("truncate", "--size=256M", folder / "member.img")
    for last_words in ("first boot passed", "second boot passed"):
        steps, console = boot(folder)
        assert last_words in steps, f"{steps}\n{console}"
        shutdown = console.rpartition("steps.service: Deactivated")[2]
        order = r"EXT4-fs \(nbd0\): unmounting|Unmounted \S*srv-array"
        order = rf'({order}).*Stopping nbdraid-attach.*Stopped nbdraid-attach.*"clean": true'
        assert re.search(order, shutdown, re.S), shutdown


@pytest.mark.timeout(2400)
def test_the_units_under_systemd(tmp_path):
    with built_image(tmp_path / "image", PACKAGES) as image:
        root = Path(image.buildah("mount", image.new_container()))
        install(root)
        check(root, tmp_path)
