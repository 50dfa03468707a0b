"""Which members go through the host's page cache under `--cache auto`, and why.

The cache reports errors late and can block the event loop. That is bearable only for images on one
filesystem, which fail together anyway. An array that has left the cache returns only by a restart.
"""

from collections.abc import Iterable

from nbdraid.disk.base import Disk
from nbdraid.disk.filters.base import layers
from nbdraid.disk.local import ring
from nbdraid.disk.local.cache_mode import CacheMode
from nbdraid.disk.local.direct_disk import DirectDisk
from nbdraid.nbd.uri import is_uri


def choose_cache(disks: Iterable[Disk], peers: Iterable[Disk] = ()) -> None:
    """Send `disks` past the cache if, among them and their peers, some can fail apart."""
    bases = _bases(disks)
    everyone = bases + _bases(peers)
    if _why_apart(everyone) or any(disk.wants_direct for disk in _direct(everyone)):
        for disk in _direct(bases):
            disk.go_direct()


def cache_status(mode: CacheMode, disks: Iterable[Disk]) -> dict[str, object]:
    bases = _bases(disks)
    leaving = [disk for disk in _direct(bases) if disk.wants_direct]
    apart = _why_apart(bases)
    if mode is not CacheMode.AUTO:
        reason = f"--cache {mode} was given"
    elif apart:
        reason = apart
    elif leaving:
        reason = "a member that has since left could fail apart from the others"
    else:
        mode, reason = CacheMode.HOST, "all members are images on one filesystem"
    refused = [disk.name for disk in leaving if disk.is_refused]
    if refused:
        reason += f"; the filesystem of {', '.join(refused)} refuses direct I/O, "
        reason += "so there the host's cache is used, from threads"
    if refused and len(refused) == len(bases):
        mode = CacheMode.HOST
    backend = None
    if direct := [disk for disk in leaving if not disk.is_refused]:
        backend = "io_uring" if any(disk.may_use_ring for disk in direct) else "threads"
    return {
        "cache": "host" if mode is CacheMode.HOST else "none",
        "cache_reason": reason,
        "direct_io": backend,
        "direct_io_reason": ring.why_unused() if backend == "threads" else None,
    }


def _bases(disks: Iterable[Disk]) -> list[Disk]:
    """What the filters stand on. An empty slot has a disk with no name."""
    return [layers(disk)[-1] for disk in disks if disk.name]


def _direct(bases: list[Disk]) -> list[DirectDisk]:
    return [disk for disk in bases if isinstance(disk, DirectDisk)]


def _why_apart(bases: list[Disk]) -> str | None:
    if remote := [disk for disk in bases if is_uri(disk.name)]:
        return "the members are remote" if remote == bases else "some members are remote"
    local = _direct(bases)
    for disk in local:
        if disk.filesystem is None:
            return f"{disk.name} is a block device"
        if disk.filesystem != local[0].filesystem:
            return f"{local[0].name} and {disk.name} are on different filesystems"
    return None
