"""The control methods that concern the server's process, and not its array."""

import asyncio
import glob
import os
import signal
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from nbdraid.nbd import Server
from nbdraid.service.control.listener import Method
from nbdraid.service.daemon import host
from nbdraid.service.daemon.endpoints import Endpoints

Result = dict[str, object]


class Process:
    """Says who serves the array, where and to whom, and stops when asked."""

    def __init__(
        self,
        array_status: Callable[[], Awaitable[Result]],
        server: Server,
        endpoints: Endpoints,
        folder: str | None,
    ) -> None:
        self.control = os.path.abspath(endpoints.controls[0].path)
        self.ended_clean: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._array_status, self._devices = array_status, server.devices
        self._facts: Result = {
            "pid": os.getpid(),
            "uri": endpoints.uri,
            "control": self.control,
            "folder": folder,
        }

    def methods(self) -> dict[str, Method]:
        return {"status": Method(self.status), "stop": Method(self.stop, outlasts_drain=True)}

    async def status(self) -> Result:
        clients, devices = self._devices.clients(), self._devices.status()
        for client in clients:
            if client["pid"] and not client["device"] and (path := _device_of(client["pid"])):
                client["device"] = path
                why = "it was not attached with nbdraid attach"
                row = {"device": path, "host": socket.gethostname(), "connected": True}
                if not any(row.items() <= each.items() for each in devices):
                    devices.append(row | {"cannot_reconnect": why})
        others = {"clients": clients, "devices": devices, "log": _log_file()}
        return await self._array_status() | self._facts | others

    async def stop(self) -> Result:
        signal.raise_signal(signal.SIGTERM)
        return {"clean": await asyncio.shield(self.ended_clean)}


def _device_of(pid: object) -> str | None:
    """The kernel remembers which process connected a device, also after nbd-client has ended."""
    for path in map(Path, glob.glob(f"{host.BLOCK_DEVICES}/nbd*/pid")):
        with suppress(OSError):
            if path.read_text().strip() == str(pid):
                return f"/dev/{path.parent.name}"
    return None


def _log_file() -> str | None:
    with suppress(OSError):
        path = os.readlink("/proc/self/fd/2")
        if path.startswith("/") and not path.startswith("/dev/"):
            return path
    return None
