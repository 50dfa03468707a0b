"""Notice images that are deleted, replaced or copied over while they are members.

A deleted image takes reads, writes and flushes until it is closed, and then all of it is gone.

Invariant: when `check` returns, each image that was deleted before the call has been failed, or
the array takes no more writes. A member is failed for this only if no data goes with it.
"""

import asyncio
import os
import shlex
from contextlib import suppress
from functools import partial

import structlog

from nbdraid.array.io.engine import Engine
from nbdraid.array.state.io_queue import Doing
from nbdraid.array.state.member import Member
from nbdraid.array.state.transitions import State
from nbdraid.disk.base import report
from nbdraid.disk.filters.base import layers
from nbdraid.disk.local.direct_disk import DirectDisk
from nbdraid.disk.local.file_disk import FileDisk
from nbdraid.disk.local.image import Image
from nbdraid.disk.local.inotify import Inotify
from nbdraid.layout import survives

log = structlog.get_logger()

POLL_SECONDS = 1.0
REMINDER_POLLS = 60
RESCUED_SUFFIX = ".rescued"


def image_of(member: Member) -> Image | None:
    disk = layers(member.disk)[-1]
    disk = disk.cached if isinstance(disk, DirectDisk) else disk
    return disk.image if isinstance(disk, FileDisk) and disk.fd >= 0 else None


def _fate(image: Image) -> str:
    return "replaced by another file" if image.is_path_taken else "deleted"


def _copy_command(image: Image) -> str:
    """It overwrites nothing that has taken the image's place."""
    target = image.path + RESCUED_SUFFIX * image.is_path_taken
    folder = shlex.quote(os.path.dirname(target))
    source = f"/proc/{os.getpid()}/fd/{image.fd}"
    return f"mkdir -p {folder} && cp --sparse=always {source} {shlex.quote(target)}"


class ImageWatch:
    """Looks at the members' images when inotify tells of a change, and else every second."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._table = engine, engine.table
        self._inotify: Inotify | None = None
        self._has_asked_for_inotify = False
        self._events = 0
        self._seen: dict[Member, int] = {}  # watched images, and `_events` before their last look
        self._kept: list[Member] = []  # deleted, and still in service
        self._poller: asyncio.Task[None] | None = None

    def start(self) -> None:
        self._poller = asyncio.create_task(self._poll())

    def stop(self) -> None:
        if self._poller:
            self._poller.cancel()
        self._has_asked_for_inotify = True
        if self._inotify:
            asyncio.get_running_loop().remove_reader(self._inotify.fd)
            self._inotify = None
        if kept := [member.disk.name for member in self._kept]:
            log.error("closing deleted images; what was not copied out is lost", members=kept)
            self._kept = []

    async def check(self) -> None:
        """While inotify has nothing to tell, this does not wait."""
        if not (images := self._live_images()):
            return
        if not self._has_asked_for_inotify:
            self._open_inotify()
        self._take_events()
        if due := [member for member in images if self._seen.get(member) != self._events]:
            await asyncio.wait([self._look(member, images[member]) for member in due])
        self._fail_overwritten()
        self._judge_deleted()

    def status(self) -> dict[str, object]:
        """What overrides the array's status while deleted images are in service."""
        if not self._kept:
            return {}
        return {**self._advice(), **({"state": "failed"} if self._engine.frozen_because else {})}

    async def _poll(self) -> None:
        while True:
            for _ in range(REMINDER_POLLS):
                await self.check()
                await asyncio.sleep(POLL_SECONDS)
            if self._kept:
                self._raise_alarm()

    def _live_images(self) -> dict[Member, Image]:
        members = self._table.all_members()
        return {m: image for m in members if m.is_live and (image := image_of(m))}

    def _open_inotify(self) -> None:
        self._has_asked_for_inotify = True
        with suppress(OSError):  # each user may have only so many
            self._inotify = Inotify()
            asyncio.get_running_loop().add_reader(self._inotify.fd, self._take_events)

    def _take_events(self) -> None:
        """Deletions are judged later, so that the images of one `rm -r` are judged together."""
        if self._inotify and self._inotify.take_events():
            self._events += 1
            self._seen.clear()
            self._fail_overwritten()

    def _look(self, member: Member, image: Image) -> "asyncio.Future[None]":
        """By way of the member's queue, which gives it a deadline."""
        ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        events, look = self._events, partial(image.look, self._inotify)

        def finished(error: OSError | None) -> None:
            if error is None and image.is_watched:
                self._seen[member] = events
            ended.set_result(None)

        member.queue.submit(Doing.LOOK, 0, lambda done: report(look(), done), finished)
        return ended

    def _fail_overwritten(self) -> None:
        for member, image in self._live_images().items():
            if image.was_truncated():
                member.fail_for_error("its image was emptied or copied over while in use")

    def _judge_deleted(self) -> None:
        deleted = {m: image for m, image in self._live_images().items() if image.is_deleted}
        if all(member in self._kept for member in deleted):
            return
        engine = self._engine
        # Failing a member would save a reader nothing.
        if not (engine.read_only or engine.frozen_because) and self._can_spare(list(deleted)):
            for member, image in deleted.items():
                member.fail_for_error(f"its image was {_fate(image)} while in use")
            return
        self._kept = list(deleted)
        if not engine.read_only and not engine.frozen_because:
            engine.freeze("images that the array needs have been deleted")
        self._raise_alarm()

    def _can_spare(self, members: list[Member]) -> bool:
        table = self._table
        slots = {m.slot for m in members if m.state is State.ACTIVE and m.slot is not None}
        if not slots:
            return True
        if table.unsynced and (table.layout.data_units > 1 or table.in_doubt):
            return False
        # A member with bad ranges, or that is owed writes, may need these to make up for them.
        unsound = {slot for slot, member in enumerate(table.slots) if member.bad or member.owed}
        return survives(table.layout, table.lost_slots | slots | unsound)

    def _raise_alarm(self) -> None:
        log.error("DO NOT STOP THIS SERVER: it holds the only copy of its data", **self._advice())

    def _advice(self) -> dict[str, str]:
        # One that was failed a moment earlier counts too: its failure may not be on record.
        images = [i for m in self._table.slots if (i := image_of(m)) and i.is_deleted]
        fates = ", ".join(f"{image.path} was {_fate(image)}" for image in images)
        effect = "the only copy is in the server's open files, and is lost when it stops"
        if self._engine.frozen_because:
            effect += "; reads are served, and writes and flushes get EIO"
        action = "do not stop the server yet. Copy the array out with nbdcopy, or the images back "
        action += f"with: {' && '.join(map(_copy_command, images))} && sync; then restart it"
        if any(image.is_path_taken for image in images):
            action += f", with each {RESCUED_SUFFIX} file in place of the one that took its name"
        return {"cause": f"{fates} while in use", "consequence": effect, "action": action}
