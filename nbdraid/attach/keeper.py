"""The process that stays behind: it gives a device a new connection when the old one ends.

No data passes through it, except under TLS. It keeps a copy of the kernel's socket to see it end.

The kernel sends a request of a lost connection again only when that request's timer fires, after
30 s. So the timer is shortened when the server says that it is about to stop. It cannot stay short:
the kernel logs each request that outlasts it, and holds up that request's reply while it waits for
a busy socket. Some kernels change it only once no request is in flight, so a thread does that.
"""

import select
import socket
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from nbdraid.attach.device import Device
from nbdraid.attach.netlink import Driver
from nbdraid.attach.session import Peer, RefusedError, Watch
from nbdraid.nbd.wire import ProtocolError

RETRY_SECONDS = 0.1
TICK_SECONDS = 1
SHORT_TIMER_MS = 200  # whole ticks of any kernel's clock, so it reads back as it was written
SETTLE_SECONDS = 1
_TIMER = "queue/io_timeout"


class Keeper:
    """Keeps one device connected, and as large as its export."""

    def __init__(
        self,
        driver: Driver,
        device: Device,
        peer: Peer,
        sock: socket.socket,
        *,
        size_bytes: int,
        patience_seconds: float,
        report: Callable[[str], None],
    ) -> None:
        self._driver, self._device, self._peer, self._sock = driver, device, peer, sock
        self._size_bytes, self._patience_seconds = size_bytes, patience_seconds
        self._report = report
        self._connected_by = device.connected_by
        self._watch: Watch | None = None
        self._usual_timer, self._is_timer_short = "30000", False
        self._timer_changes = ThreadPoolExecutor(1)
        self._start_watching()

    def run(self) -> bool:
        """Returns True once the device has been detached, and False once it has had to fail."""
        try:
            while True:
                self._wait_for_hang_up()
                if not self._reconnect():
                    return True
        except RefusedError as refusal:
            if not self._is_ours():
                return True
            self._report(
                f"not reconnecting, so I/O now fails: {refusal}. "
                "Unmount it, attach the array again and check the filesystem"
            )
            self._driver.disconnect(self._device.index)
            return False
        finally:
            self._restore_timer()

    def _is_ours(self) -> bool:
        return self._device.connected_by == self._connected_by

    def _wait_for_hang_up(self) -> None:
        while True:
            poller = select.poll()
            poller.register(self._sock, select.POLLRDHUP)
            if self._watch:
                poller.register(self._watch.sock, select.POLLIN)
            ready = dict(poller.poll(TICK_SECONDS * 1000))
            if self._sock.fileno() in ready:
                return
            if ready:
                self._take_notices()
                continue
            # The kernel ignores a new socket until it has read the old one to its end.
            with suppress(OSError):
                self._driver.reconnect(self._device.index, self._sock)
            if not self._watch and not self._is_timer_short:
                self._start_watching()

    def _reconnect(self) -> bool:
        """False if the device has been detached."""
        self._stop_watching()
        self._sock.close()
        deadline, is_reported = time.monotonic() + self._patience_seconds, False
        while True:
            time.sleep(RETRY_SECONDS)
            if not self._is_ours():
                return False
            if not is_reported:
                self._report("the connection was lost; I/O waits for the server")
                is_reported = True
            try:
                self._sock, _ = self._peer.connect()
                break
            except (OSError, ProtocolError) as error:
                if time.monotonic() > deadline:
                    away = f"the server has been away for {self._patience_seconds:g} s ({error})"
                    raise RefusedError(away) from None
        try:
            self._driver.reconnect(self._device.index, self._sock)
        except OSError as error:
            raise RefusedError(f"the kernel refused the new connection ({error})") from None
        self._restore_timer()  # no sooner, or a lost request could start a long timer
        self._report("reconnected")
        self._start_watching()
        return True

    def _start_watching(self) -> None:
        with suppress(OSError, ProtocolError):
            self._watch = self._peer.watch()
            self._take_notices()

    def _stop_watching(self) -> None:
        if self._watch:
            self._watch.sock.close()
            self._watch = None

    def _take_notices(self) -> None:
        assert self._watch
        try:
            for notice in self._watch.notices():
                if notice.get("stopping"):
                    self._shorten_timer()
                    self._stop_watching()  # which tells the server to go ahead
                elif (size_bytes := notice.get("size", 0)) > self._size_bytes:
                    self._driver.resize(self._device.index, size_bytes)
                    self._size_bytes = size_bytes
                    self._report(f"grew to {size_bytes} bytes")
        except (OSError, ProtocolError):
            self._stop_watching()

    def _shorten_timer(self) -> None:
        """Then let the requests that started with the long timer be answered."""
        if (timer := self._device.attribute(_TIMER)) != str(SHORT_TIMER_MS):
            self._usual_timer = timer
        self._is_timer_short = True
        change = self._timer_changes.submit(self._device.set_attribute, _TIMER, SHORT_TIMER_MS)
        with suppress(TimeoutError):
            change.result(SETTLE_SECONDS)
        in_flight, completed = self._device.requests()
        # Replies come in any order, so wait for a few times their number.
        enough, deadline = completed + 4 * in_flight + 4, time.monotonic() + SETTLE_SECONDS
        while in_flight and completed < enough and time.monotonic() < deadline:
            time.sleep(0.01)
            in_flight, completed = self._device.requests()

    def _restore_timer(self) -> None:
        if self._is_timer_short:
            self._timer_changes.submit(self._device.set_attribute, _TIMER, self._usual_timer)
            self._is_timer_short = False
