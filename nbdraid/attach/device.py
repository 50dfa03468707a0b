"""One /dev/nbdN, as sysfs and /proc show it, and what the host needs in order to have any."""

import os
import re
import shutil
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from nbdraid.attach.netlink import Driver
from nbdraid.errors import OperatorError

_CAP_SYS_ADMIN = 21
NO_PRIVILEGE = "it needs root (CAP_SYS_ADMIN on the host), and this process lacks that"


@dataclass(frozen=True)
class Device:
    """A block device of the nbd driver. It need not exist."""

    index: int

    @classmethod
    def named(cls, text: str) -> "Device":
        """Takes /dev/nbd0, nbd0, or a link to the device."""
        path = os.path.realpath(text) if os.path.islink(text) else text
        if found := re.fullmatch(r"(?:/dev/)?nbd([0-9]{1,6})", path):
            return cls(int(found[1]))
        raise OperatorError(
            f"{text} is not an NBD device",
            cause="their names are /dev/nbd0, /dev/nbd1 and so on",
            action="name a whole device, not a partition or a mount point",
        )

    @property
    def path(self) -> str:
        return f"/dev/nbd{self.index}"

    @property
    def keeper_name(self) -> str:
        """What `ps` calls the process that reconnects it."""
        return f"nbdraid-nbd{self.index}"[:15]

    @property
    def connected_by(self) -> str:
        """The ID of the process that set it up, or nothing if it is free."""
        return self.attribute("pid")

    def attribute(self, name: str) -> str:
        with suppress(OSError):
            return (self._folder / name).read_text().strip()
        return ""

    def set_attribute(self, name: str, value: object) -> None:
        with suppress(OSError):  # sysfs is read-only in most containers
            (self._folder / name).write_text(str(value))

    def requests(self) -> tuple[int, int]:
        """How many are in flight, and how many reads and writes have ever been completed."""
        counts = [int(word) for word in self.attribute("stat").split()] or [0] * 5
        return sum(map(int, self.attribute("inflight").split())), counts[0] + counts[4]

    def users(self) -> list[str]:
        """The mounts, stacked devices and processes that hold it or one of its partitions."""
        folders = [self._folder, *self._folder.glob(f"nbd{self.index}p*")]
        paths = {f"/dev/{folder.name}" for folder in folders}
        mounts = map(str.split, Path("/proc/self/mounts").read_text(errors="replace").split("\n"))
        found = [f"it is mounted on {row[1]}" for row in mounts if row and row[0] in paths]
        for folder in folders:
            found += [f"{holder.name} is built on it" for holder in folder.glob("holders/*")]
        for pid in filter(str.isdigit, os.listdir("/proc")):
            if int(pid) != os.getpid() and paths & _open_paths(pid):
                found.append(f"process {pid} ({process_name(pid)}) has it open")
        return found

    @property
    def _folder(self) -> Path:
        return Path(f"/sys/block/nbd{self.index}")


def process_name(pid: str) -> str:
    with suppress(OSError):
        return Path(f"/proc/{pid}/comm").read_text(errors="replace").strip()
    return ""


def _open_paths(pid: str) -> set[str]:
    paths = set()
    with suppress(OSError):
        for fd in os.listdir(f"/proc/{pid}/fd"):
            with suppress(OSError):
                paths.add(os.readlink(f"/proc/{pid}/fd/{fd}"))
    return paths


def open_driver(summary: str, backend: str = "") -> Driver:
    """Load the driver if need be. Raises OperatorError, naming all that is missing."""
    driver, is_privileged = _find_driver(backend), _is_privileged()
    if not is_privileged:
        cause = NO_PRIVILEGE + ("" if driver else "; the kernel's nbd driver is not loaded either")
        raise OperatorError(summary, cause=cause, action="run it again with sudo")
    if driver is None:
        problem = _load_module()
        if (driver := _find_driver(backend)) is None:
            raise OperatorError(
                summary,
                cause=f"the kernel has no nbd driver, and the module cannot be loaded: {problem}",
                action="install the kernel's extra modules, or in a container run 'modprobe nbd' "
                "on the host. QEMU, nbdcopy and nbdfuse need no driver",
            )
    return driver


def _find_driver(backend: str) -> Driver | None:
    try:
        return Driver(backend)
    except OSError:
        return None


def _is_privileged() -> bool:
    found = re.search(rb"^CapEff:\s*(\w+)", Path("/proc/self/status").read_bytes(), re.M)
    return found is not None and bool(int(found[1], 16) >> _CAP_SYS_ADMIN & 1)


def _load_module() -> str:
    """What went wrong, supposing that something did."""
    search_path = os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin"
    if (modprobe := shutil.which("modprobe", path=search_path)) is None:
        return "modprobe is not installed"
    result = subprocess.run([modprobe, "nbd"], capture_output=True, text=True, errors="replace")
    return result.stderr.strip() or "it offers no netlink interface, which came with Linux 4.12"
