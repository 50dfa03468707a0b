"""A blocking client of the control socket. It imports little, so that health checks are quick."""

import json
import os
import select
import signal
import socket
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from nbdraid.errors import OperatorError
from nbdraid.service.advice import quoted
from nbdraid.service.sockets import control_paths, runtime_sockets, short_name

_REPLY_BYTES_MAX = 64 << 20
_SEARCH_SECONDS = 2  # for each server that is asked about a member
_STOP_SECONDS = 60  # a server ends itself within 10, unless the kernel holds it


class NotServedError(OperatorError):
    """No server listens for that array."""


def call(array: str, method: str, *, timeout_seconds: float | None = None, **params: object) -> Any:
    """Call the server of a folder, or the one at a control socket. Refusals are raised."""
    request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    effect = "" if method == "status" else "the command may or may not have been carried out"
    with _connect(array, timeout_seconds) as sock, sock.makefile("rb") as replies:
        try:
            sock.sendall(json.dumps(request).encode() + b"\n")
            # Anything else that listens there, such as the NBD socket, may never end its line.
            if (first := replies.read(1)) != b"{":
                raise ValueError() if first else ConnectionError("it closed the connection")
            reply = json.loads(first + replies.readline(_REPLY_BYTES_MAX))
            if "result" in reply:
                return reply["result"]
            summary, details = reply["error"]["message"], reply["error"].get("data", {})
        except OSError as error:
            raise OperatorError(
                f"the server of {array} did not answer",
                cause=error.strerror or str(error),
                effect=effect,
                action="look at the server's log, and check that it is not suspended",
            ) from None
        except (ValueError, KeyError, TypeError):
            raise OperatorError(
                f"{array} is not a control socket",
                cause="its answer is not JSON-RPC; it may be the NBD socket",
                action="name the array's folder, or the control socket that serve printed",
            ) from None
    raise OperatorError(
        summary,
        cause=details.get("cause", "the server did not take the request"),
        effect=details.get("effect", ""),
        action=details.get("action", "check the arguments, and look at the server's log"),
    )


def stop_server(array: str) -> bool:
    """Wait until its process has ended. Returns False if it did not leave the array clean."""
    from nbdraid.nbd.link import peer_pid

    with _connect(array, _STOP_SECONDS) as sock, ExitStack() as held:
        process = None  # unless it is in a PID namespace that we cannot see into
        with suppress(OSError):
            if pid := peer_pid(sock):
                held.callback(os.close, process := os.pidfd_open(pid))
        try:
            is_clean = bool(call(array, "stop", timeout_seconds=_STOP_SECONDS)["clean"])
        except OperatorError as error:
            if process is None:
                raise
            # Either it is of a release that has no such method, or it ended without an answer.
            if is_clean := error.summary.startswith("unknown method"):
                signal.pidfd_send_signal(process, signal.SIGTERM)
        if process is not None and not select.select([process], [], [], _STOP_SECONDS)[0]:
            raise OperatorError(
                f"the server of {array} has not ended",
                cause=f"process {pid} is suspended, or waits in the kernel for a member",
                action="look at the server's log, and at dmesg",
            )
        return is_clean


def _connect(array: str, timeout_seconds: float | None) -> socket.socket:
    is_folder = os.path.isdir(array)
    if is_member_name(array):
        raise _not_served(array)
    for path in control_paths(array) if is_folder else [array]:
        sock = socket.socket(socket.AF_UNIX)
        sock.settimeout(timeout_seconds)
        try:
            with short_name(path) as name:
                sock.connect(name)
            return sock
        except OSError as error:
            sock.close()
            if array and not isinstance(error, FileNotFoundError | ConnectionRefusedError):
                raise OperatorError(
                    f"cannot reach the control socket {path}",
                    cause=error.strerror or str(error),
                    action="check the path, and run as the user who runs the server",
                ) from None
    raise _not_served(array)


def is_member_name(name: str) -> bool:
    return "://" in name or os.path.isfile(name) or Path(name).is_block_device()


def server_of_member(member: str) -> str | None:
    """The folder or control socket of this user's server that has the member."""
    from nbdraid.service.members.names import canonical_name

    name = canonical_name(member)
    folders = [os.path.dirname(path) or "." for path in (member, name) if "://" not in path]
    for array in (*folders, *runtime_sockets()):
        with suppress(OperatorError):
            status = call(array, "status", timeout_seconds=_SEARCH_SECONDS)
            paths = [each["path"] or "" for each in (*status["members"], *status["left_out"])]
            if any(path == name or path.startswith(f"{name}:p") for path in paths):
                return array
    return None


def _not_served(array: str) -> NotServedError:
    summary, other = (
        f"{array} is not being served",
        "name the control socket that the server printed",
    )
    if os.path.isdir(array):
        cause = "no server is listening on its control socket"
        action = f"start it with: nbdraid serve {quoted(array)}; or {other}"
    elif is_member_name(array):
        summary, cause = (
            f"{array} is not an array",
            "it is a file or a disk, and not an array's folder or a control socket",
        )
        action = f"name the array's folder, or {other}. "
        action += f"See what it holds with: nbdraid examine {quoted(array)}"
        if server := server_of_member(array):
            cause = f"it is a member of the array that is served at {server}"
            action = f"name that in its place, as in: nbdraid status {quoted(server)}"
    elif os.path.exists(array):
        cause, action = "no server is listening on that control socket", "start its server again"
    else:
        cause = "there is no such folder or control socket"
        action = f"check the path, and that the server is running; or {other}"
    return NotServedError(summary, cause=cause, action=action)
