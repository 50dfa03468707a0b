"""Make an array: in a folder of new images, or on members that exist.

Invariant: a folder's old members go only after the new ones are complete, and only while we hold
their locks. So a failure leaves the folder as it was, and a running server loses nothing.
"""

import fcntl
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from nbdraid.array.assembly.assemble import probe_all
from nbdraid.array.metadata.create import MEMBERS_MAX, Spec, create
from nbdraid.array.ownership.owner import Owner
from nbdraid.array.scan.probe import contents_of
from nbdraid.array.scan.select import UNCHANGED, select_members
from nbdraid.disk.base import Disk
from nbdraid.disk.local.file import create_image, sync_folder
from nbdraid.errors import OperatorError
from nbdraid.layout import Layout
from nbdraid.nbd.uri import is_uri
from nbdraid.service.advice import quoted
from nbdraid.service.members.folder import private_folder
from nbdraid.service.members.names import canonical_name
from nbdraid.service.members.sources import MemberAccess, members_in, opened
from nbdraid.service.provision.backup import Backup, default_folders
from nbdraid.service.sockets import control_paths, is_live

STAGING = ".nbdraid-new"  # assembly passes over subfolders


@dataclass(frozen=True)
class CreateRequest:
    """The array to create, and how to treat its disks."""

    spec: Spec
    size_bytes: int | None = None  # None: as much as the members hold
    spares: int = 0
    preallocate: bool = False
    force: bool = False
    backup_folder: str | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.spares <= MEMBERS_MAX:
            cause = f"an array takes 0 to {MEMBERS_MAX} spares, not {self.spares}"
            raise OperatorError("cannot make such an array", cause=cause, action="change --spares")


@dataclass(frozen=True)
class Created:
    """The array that was created, and where any old metadata was saved."""

    layout: Layout
    members: list[str]  # in slot order, and then the spares
    backup: str | None
    has_checksums: bool


async def create_on_members(
    members: Sequence[str], request: CreateRequest, tell: Callable[[str], None]
) -> Created:
    folder = request.backup_folder
    backup = Backup([folder] if folder else default_folders(members[0]), tell)
    owner = Owner(MemberAccess.timeout_seconds)
    async with (
        opened(members, MemberAccess(force=request.force)) as found,
        owner.creating(found) as disks,
    ):
        layout = await create(
            disks,
            request.spec,
            size_bytes=request.size_bytes,
            leave_slack=any(
                Path(member).is_block_device() for member in members if not is_uri(member)
            ),
            force=request.force,
            before_overwriting=backup.save,
            before_writing=owner.claim_all,
        )
        await _confirm(disks)
        if request.preallocate:
            for disk in disks:
                await _preallocate(disk)
        has_checksums = request.spec.fitted_to(disks, request.size_bytes).checksums
        if request.spec.checksums and not has_checksums:
            needed_bytes = request.spec.image_bytes(request.size_bytes or 1)
            tell(
                "This size leaves no room for checksums, so the array was created without them. "
                f"With them, each member needs {needed_bytes:,} bytes."
            )
        return Created(layout, [disk.name for disk in disks], backup.path, has_checksums)


async def create_in_folder(
    folder: str, request: CreateRequest, tell: Callable[[str], None]
) -> Created:
    names = [f"member{number}.img" for number in range(request.spec.members + request.spares)]
    paths = [os.path.join(folder, name) for name in names]
    backup = Backup([request.backup_folder or folder], tell)
    with private_folder(folder), _staging(folder) as staging:
        old = sorted({*await members_in(folder), *filter(os.path.lexists, paths)})
        if old and any(map(is_live, control_paths(folder))):
            raise OperatorError(
                f"{folder} is in use",
                cause="a running nbdraid server holds the array in it",
                effect=UNCHANGED,
                action="pick another folder; or stop that server, and add --force to destroy it",
            )
        disks_there = sorted({canonical_name(path) for path in old if os.path.exists(path)})
        async with opened(disks_there, MemberAccess()) as old_disks:
            await Owner(MemberAccess.timeout_seconds).check_unowned(old_disks)
            contents = {disk: await contents_of(disk) or "unknown data" for disk in old_disks}
            if old and not request.force:
                raise _occupied(folder, old, contents)
            layout = await _make_images([os.path.join(staging, name) for name in names], request)
            for disk, found in contents.items():
                await backup.save(disk, found)
            for path in old:  # of a link, only the link
                os.unlink(path)
            for name, path in zip(names, paths, strict=True):
                os.rename(os.path.join(staging, name), path)
            sync_folder(folder)
    return Created(layout, paths, backup.path, request.spec.checksums)


async def _make_images(paths: list[str], request: CreateRequest) -> Layout:
    assert request.size_bytes
    image_bytes = request.spec.image_bytes(request.size_bytes)
    for path in paths:
        create_image(path, image_bytes)
    async with opened(paths, MemberAccess()) as disks:
        layout = await create(disks, request.spec, size_bytes=request.size_bytes)
    # Last, because allocated space can pass for data, which would call for a resync.
    if request.preallocate:
        for path in paths:
            with open(path, "r+b") as image:
                os.posix_fallocate(image.fileno(), 0, image_bytes)
                os.fsync(image.fileno())
    return layout


@contextmanager
def _staging(folder: str) -> Iterator[str]:
    """An empty subfolder, and a lock that keeps another `create` out."""
    staging, fd = os.path.join(folder, STAGING), os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        with suppress(OSError):  # not every filesystem locks folders
            try:
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                cause, action = "an array is being created in it", "wait for that to end"
                raise OperatorError(f"{folder} is in use", cause=cause, action=action) from None
        shutil.rmtree(staging, ignore_errors=True)  # left by a create that was killed
        try:
            os.mkdir(staging, 0o700)
            yield staging
        except OSError as error:
            raise OperatorError(
                f"cannot create an array in {folder}",
                cause=error.strerror or str(error),
                action="check that you may write there, and that there is room",
            ) from None
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    finally:
        os.close(fd)


def _occupied(folder: str, old: list[str], contents: dict[Disk, str]) -> OperatorError:
    cause = "; ".join(f"{disk.name} holds {found}" for disk, found in contents.items())
    return OperatorError(
        f"refusing to create an array over existing data in {folder}",
        cause=cause or f"{', '.join(old)} already exists",
        effect="nothing was written",
        action=f"to open an existing array, run: nbdraid serve {quoted(folder)}. "
        "To destroy the data, add --force",
    )


async def _confirm(disks: Sequence[Disk]) -> None:
    """Two URIs can name one export in ways that show only once both have been written."""
    try:
        select_members(await probe_all(disks, MemberAccess.timeout_seconds))
    except OperatorError as error:
        raise OperatorError(
            f"the new array does not read back: {error.summary}",
            cause=error.cause,
            effect="its metadata was written, but it cannot be used",
            action="correct the members, then create it again with --force",
        ) from None


async def _preallocate(disk: Disk) -> None:
    try:
        await disk.reserve(0, disk.size_bytes)
    except OSError as error:
        raise OperatorError(
            f"cannot set space aside for {disk.name}",
            cause=error.strerror or str(error),
            effect="the array was created, and works, but its images are sparse",
            action="free some space where the members lie",
        ) from None
