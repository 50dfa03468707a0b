"""Attach an export as a block device, and detach one."""

import ctypes
import errno
import math
import os
import select
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from nbdraid.attach.device import NO_PRIVILEGE, Device, open_driver, process_name
from nbdraid.attach.keeper import Keeper
from nbdraid.attach.netlink import Driver
from nbdraid.attach.session import HANDSHAKE_SECONDS, Peer
from nbdraid.background import Ready, run_in_background
from nbdraid.errors import OperatorError
from nbdraid.nbd.uri import Address, parse_uri
from nbdraid.nbd.wire import DISC, REQUEST, REQUEST_MAGIC, ProtocolError, Session

# The kernel holds I/O for longer than the keeper tries, so that no device comes back after EIO.
_HOLD_MARGIN_SECONDS = 12 * HANDSHAKE_SECONDS
_UDEV_SECONDS = 3  # udev opens a device for a moment after each change
_KEEPER_EXIT_SECONDS = 10
_PR_SET_IO_FLUSHER = 57


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `nbdraid attach`, parsed."""

    uri: str
    device: Device | None
    block_bytes: int
    patience_seconds: float  # 0: never reconnect
    link: str | None


def attach(request: Request, announce: Callable[[Device, bool], None]) -> int:
    """Returns an exit status. `announce` hears of the device, and whether it will reconnect."""
    peer = Peer(_address(request.uri))
    driver = open_driver(f"cannot attach {request.uri}", f"nbdraid:{peer.key}")
    if request.link and os.path.lexists(request.link) and not os.path.islink(request.link):
        cause = "something that is not a link has that name"
        raise OperatorError(f"cannot make {request.link}", cause=cause, action="name another path")
    return run_in_background(partial(_attach_and_keep, request, driver, peer, announce))


def detach(device: Device, *, force: bool) -> bool:
    """Returns whether it was attached."""
    if not os.path.exists(device.path):
        action = "see which devices there are with: lsblk"
        raise OperatorError(f"cannot detach {device.path}", cause="no such device", action=action)
    driver = open_driver(f"cannot detach {device.path}")
    if not (pid := device.connected_by):
        return False
    with ExitStack() as held:
        if not force:
            held.callback(os.close, _claim(device))
        keeper = None
        with suppress(OSError):
            if process_name(pid) == device.keeper_name:
                held.callback(os.close, keeper := os.pidfd_open(int(pid)))
        driver.disconnect(device.index)
        if keeper is not None:
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(keeper, signal.SIGTERM)
            select.select([keeper], [], [], _KEEPER_EXIT_SECONDS)
    if not force:
        _wait_until(lambda: device.connected_by != pid)
    return True


def _address(uri: str) -> Address:
    """With absolute paths, since the keeper leaves its working directory."""
    try:
        address = parse_uri(uri)
    except ValueError as error:
        action = "write it as nbd://HOST:PORT or nbd+unix:///?socket=PATH"
        raise OperatorError(f"{uri} is not an NBD URI", cause=str(error), action=action) from None
    return replace(
        address,
        socket_path=address.socket_path and os.path.abspath(address.socket_path),
        tls_certificates=address.tls_certificates and os.path.abspath(address.tls_certificates),
    )


def _attach_and_keep(
    request: Request,
    driver: Driver,
    peer: Peer,
    announce: Callable[[Device, bool], None],
    ready: Ready,
) -> int:
    """Runs in the keeper, whose process ID the kernel then shows beside the device."""
    _protect_from_memory_pressure()
    try:
        sock, session = peer.connect()
    except (OSError, ProtocolError, ValueError) as error:
        raise OperatorError(
            f"cannot attach {request.uri}",
            cause=str(error),
            action="check that it is being served there: nbdraid list shows your servers' URIs",
        ) from None
    can_resume = peer.can_resume and request.patience_seconds > 0
    device = _connect(request, driver, sock, session, can_resume=can_resume)
    with ExitStack() as cleanup:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        try:
            Path("/proc/self/comm").write_text(device.keeper_name)
            if request.link:
                cleanup.callback(_remove_link, _make_link(request.link, device), device)
            _wait_until(lambda: os.path.exists(device.path))
            os.close(os.open(device.path, os.O_RDONLY))  # the first open finds the partitions
            peer.name_device(device.path)
            if peer.can_resume and not can_resume:
                peer.watch().sock.close()  # which tells the server the device's name
            keeper = can_resume and Keeper(
                driver,
                device,
                peer,
                sock,
                size_bytes=session.size_bytes,
                patience_seconds=request.patience_seconds,
                report=partial(_log_to_kernel, device),
            )
            announce(device, can_resume)
        except BaseException:
            driver.disconnect(device.index)
            raise
        os.chdir("/")
        ready(None)
        if keeper:
            return 0 if keeper.run() else 1
        # The link, and the relay under TLS, last as long as this process.
        poller = select.poll()
        poller.register(sock, select.POLLRDHUP)
        poller.poll()
    return 0


def _connect(
    request: Request, driver: Driver, sock: socket.socket, session: Session, *, can_resume: bool
) -> Device:
    hold_seconds = math.ceil(request.patience_seconds) + _HOLD_MARGIN_SECONDS
    cause, action = "", "see the kernel's log: dmesg"
    if session.block_bytes_min > request.block_bytes:
        cause = f"the server takes no request of less than {session.block_bytes_min} bytes"
        action = "give a larger --block-size"
    try:
        if not cause:
            index = driver.connect(
                request.device.index if request.device else None,
                sock,
                size_bytes=session.size_bytes,
                block_bytes=request.block_bytes,
                flags=session.flags,
                hold_seconds=hold_seconds if can_resume else 0,
            )
            return Device(index)
    except OSError as error:
        cause = f"the kernel refused: {error.strerror}"
        if error.errno == errno.EPERM:
            cause, action = NO_PRIVILEGE, "run it as root, outside any user namespace"
        elif error.errno == errno.EBUSY and request.device:
            cause = f"{request.device.path} is in use"
            action = "leave the device out, and a free one is picked"
    with suppress(OSError):
        sock.sendall(REQUEST.pack(REQUEST_MAGIC, 0, DISC, 0, 0, 0))  # gives up the ticket
    raise OperatorError(f"cannot attach {request.uri}", cause=cause, action=action)


def _protect_from_memory_pressure() -> None:
    """Dirty pages of the device cannot be written while the keeper waits for memory, or is dead."""
    ctypes.CDLL(None).prctl(_PR_SET_IO_FLUSHER, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("-900")


def _log_to_kernel(device: Device, text: str) -> None:
    """The reason then stands beside the I/O errors, in dmesg and the journal."""
    line = "".join(letter if letter.isprintable() else "?" for letter in text[:700])
    with suppress(OSError):
        Path("/dev/kmsg").write_bytes(f"<28>nbdraid: {device.path}: {line}\n".encode())


def _make_link(link: str, device: Device) -> str:
    path = Path(link).absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    path.symlink_to(device.path)
    return str(path)


def _remove_link(link: str, device: Device) -> None:
    with suppress(OSError):
        if os.readlink(link) == device.path:
            os.unlink(link)


def _claim(device: Device) -> int:
    """An exclusive descriptor, which keeps anyone from mounting it. Refuses if it is in use."""
    _wait_until(lambda: not any(user.startswith("process") for user in device.users()))
    if not (users := device.users()):
        try:
            return os.open(device.path, os.O_RDONLY | os.O_EXCL)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            users = ["the kernel holds it, as for swap or a mount in another namespace"]
    raise OperatorError(
        f"{device.path} is in use",
        cause="; ".join(users),
        effect="it is still attached",
        action="unmount or close it first. With --force, what is not yet written is lost",
    )


def _wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _UDEV_SECONDS
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
