"""Where the sockets lie, and how they are claimed.

Invariant: only a socket is ever unlinked, and only our own or one that nothing listens on; or the
empty file that our own failed `bind` has just left.
"""

import errno
import hashlib
import os
import socket
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from nbdraid.errors import OperatorError
from nbdraid.service.advice import access_advice, quoted

PATH_BYTES_MAX = 107
CONTROL_NAME = "control.sock"
READERS_MAX = 64
_UNCHANGED = "nothing was changed"


def control_paths(folder: str) -> list[str]:
    """Every place where the server of this folder may be listening, the usual one first."""
    folder = os.path.realpath(folder)
    aside = [os.path.join(place, _runtime_name([folder])) for place in _places() if _is_ours(place)]
    return [os.path.join(folder, CONTROL_NAME), *aside]


def runtime_path(targets: Sequence[str], suffix: str = ".sock") -> str:
    """A private path for the control socket of this folder or these members, away from them."""
    for place in _places():
        with suppress(OSError):
            os.mkdir(place, 0o700)
        if _is_ours(place):
            return os.path.join(place, _runtime_name(targets, suffix))
    raise OperatorError(
        "there is no private place for the control socket",
        cause=f"{' and '.join(_places())} cannot be made, or can be entered by other users",
        action="name a path with --control",
    )


def runtime_sockets() -> list[str]:
    """The control sockets in this user's private folders. Some may be stale."""
    return runtime_files(".sock")


def runtime_files(suffix: str) -> list[str]:
    places = filter(_is_ours, _places())
    paths = (os.path.join(place, name) for place in places for name in sorted(os.listdir(place)))
    return [path for path in paths if path.endswith(suffix)]


def default_control(folder: str | None, names: Sequence[str], *, read_only: bool) -> "UnixEndpoint":
    """The control socket of a server with no --control. `names` are what it serves."""
    if read_only:
        # Readers may share members, so each takes the first name that is free.
        paths = (runtime_path([*names, *[""] * number]) for number in range(READERS_MAX))
        if free := next((path for path in paths if not is_live(path)), None):
            return UnixEndpoint(free, "--control")
    for path in control_paths(folder) if folder else [runtime_path(names)]:
        if _is_listening(path):
            raise OperatorError(
                f"{folder or 'that set of members'} is in use",
                cause="another nbdraid server is already serving it",
                effect=_UNCHANGED,
                action="use that server, or stop it first. "
                f"See it with: nbdraid status {quoted(folder or path)}",
            )
    if folder:
        if _is_denied(folder):
            raise OperatorError(
                f"cannot serve {folder}",
                cause="this user may not write in that folder",
                effect=_UNCHANGED,
                action=access_advice(folder),
            )
        with suppress(OperatorError):  # FAT, exFAT and many network filesystems have no sockets
            return UnixEndpoint(os.path.join(folder, CONTROL_NAME), "--control")
    return UnixEndpoint(runtime_path(names), "--control")


def _is_listening(path: str) -> bool:
    return os.access(path, os.W_OK) and is_live(path)


def _is_denied(folder: str) -> bool:
    """For lack of permission, and not because the filesystem is read-only."""
    return not os.access(folder, os.W_OK | os.X_OK) and not os.statvfs(folder).f_flag & os.ST_RDONLY


def _places() -> list[str]:
    runtime = os.environ.get("XDG_RUNTIME_DIR")
    # /tmp comes first because every login of a user agrees on it.
    return [f"/tmp/nbdraid-{os.geteuid()}", *([f"{runtime}/nbdraid"] if runtime else [])]


def _runtime_name(targets: Sequence[str], suffix: str = ".sock") -> str:
    return hashlib.sha256(os.fsencode("\0".join(sorted(targets)))).hexdigest()[:16] + suffix


def _is_ours(place: str) -> bool:
    try:
        status = os.lstat(place)
    except OSError:
        return False
    is_private = status.st_uid == os.geteuid() and not status.st_mode & 0o077
    return stat.S_ISDIR(status.st_mode) and is_private


@contextmanager
def short_name(path: str) -> Iterator[str]:
    """A name for `path` that fits in a socket address, however deep its folder is."""
    if len(os.fsencode(path)) <= PATH_BYTES_MAX:
        yield path
        return
    fd = os.open(os.path.dirname(path) or ".", os.O_PATH | os.O_DIRECTORY)
    try:
        name = f"/proc/self/fd/{fd}/{os.path.basename(path)}"
        if len(os.fsencode(name)) > PATH_BYTES_MAX or not os.path.isdir(os.path.dirname(name)):
            raise OSError(errno.ENAMETOOLONG, "the path is too long for a socket")
        yield name
    finally:
        os.close(fd)


def is_live(path: str) -> bool:
    """Whether a program may be listening there."""
    try:
        with socket.socket(socket.AF_UNIX) as probe, short_name(path) as name:
            probe.setblocking(False)
            probe.connect(name)
    except (ConnectionRefusedError, FileNotFoundError, NotADirectoryError):
        return False
    except OSError:
        return os.path.lexists(path)
    return True


def refuse_long(path: str, option: str) -> None:
    """For a path that other programs must be able to connect to."""
    if (length := len(os.fsencode(path))) > PATH_BYTES_MAX:
        raise OperatorError(
            f"the socket path {path} is too long",
            cause=f"it has {length} bytes, and Linux allows {PATH_BYTES_MAX}",
            effect=_UNCHANGED,
            action=f"give {option} a shorter path",
        )


class UnixEndpoint:
    """A Unix socket. Its file appears only when `listen` is called, so a script can wait for it."""

    def __init__(self, path: str, option: str) -> None:
        """Raises OperatorError unless the path can be listened on."""
        self.path, self._option = path, option
        self._bound: os.stat_result | None = None
        self._bind().close()
        self.close()

    def listen(self) -> socket.socket:
        sock = self._bind()
        sock.listen()
        return sock

    def close(self) -> None:
        """Call it while the socket still listens, or a successor's file could be taken away."""
        with suppress(OSError):
            if self._bound and os.path.samestat(self._bound, os.lstat(self.path)):
                os.unlink(self.path)
        self._bound = None

    def _bind(self) -> socket.socket:
        sock = socket.socket(socket.AF_UNIX)
        try:
            self._clear_stale()
            os.fchmod(sock.fileno(), 0o600)  # the file is born with this mode
            self._make_file(sock)
        except OSError as error:
            sock.close()
            raise OperatorError(
                f"cannot listen on {self.path}",
                cause=error.strerror or str(error),
                effect=_UNCHANGED,
                action=f"put that right, or name another path with {self._option}",
            ) from None
        return sock

    def _make_file(self, sock: socket.socket) -> None:
        try:
            with short_name(self.path) as name:
                sock.bind(name)
            os.chmod(self.path, 0o600)
            self._bound = os.lstat(self.path)
        except OSError as error:
            # exFAT under FUSE makes a plain file, which the kernel then rejects.
            with suppress(OSError):
                if error.errno != errno.EADDRINUSE and not os.lstat(self.path).st_size:
                    os.unlink(self.path)
            raise

    def _clear_stale(self) -> None:
        if not os.path.lexists(self.path):
            return
        if not stat.S_ISSOCK(os.lstat(self.path).st_mode):
            raise OSError(errno.EEXIST, "something that is not a socket already has that name")
        if is_live(self.path):
            raise OSError(errno.EADDRINUSE, "it is in use: another server is already running there")
        os.unlink(self.path)


class TcpEndpoint:
    """A TCP port. It is bound at once, and refuses connections until `listen` is called."""

    def __init__(self, host: str, port: int) -> None:
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            family, _, _, _, address = min(found, key=lambda entry: entry[0])  # IPv4 first
            self._sock = socket.socket(family)
        except (OSError, UnicodeError) as error:
            raise port_error(host, port, error, "--bind") from None
        try:
            # Reuse lets us past a predecessor's closed connections. Left on, it would also let
            # a second server bind the port for as long as we are not listening.
            self._allow_reuse(True)
            self._sock.bind(address)
            self._allow_reuse(False)
        except OSError as error:
            self._sock.close()
            raise port_error(host, port, error, "--port or --bind") from None
        self.host: str = self._sock.getsockname()[0]
        self.port: int = self._sock.getsockname()[1]

    def listen(self) -> socket.socket:
        self._allow_reuse(True)
        try:
            self._sock.listen()
        except OSError as error:
            raise port_error(self.host, self.port, error, "--port") from None
        return self._sock.dup()

    def close(self) -> None:
        self._sock.close()

    def _allow_reuse(self, allowed: bool) -> None:
        self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, allowed)


def port_error(host: str, port: int, error: Exception, options: str) -> OperatorError:
    is_taken = isinstance(error, OSError) and error.errno == errno.EADDRINUSE
    action = f"change {options}"
    if is_taken:
        action = f"stop what holds it (ss -ltnp names it), or {action}"
    return OperatorError(
        f"cannot listen on {host} port {port}",
        cause="the port is already in use" if is_taken else str(error),
        effect=_UNCHANGED,
        action=action,
    )
