"""Runs as root in the guest of test_guest.py.

Python takes a quarter of a minute to start there, so each command is a fork of this process.
"""

import errno
import gc
import hashlib
import json
import mmap
import os
import signal
import socket
import subprocess
import sys
import time
import traceback
from pathlib import Path

import typer.main
from typer.testing import CliRunner

import nbdraid.attach.operations
import nbdraid.service.daemon.detached
import nbdraid.service.daemon.server  # noqa: F401
from nbdraid.cli.main import app, main
from nbdraid.service.control.client import call
from tests.support.nbd_client import RawClient
from tests.support.nbd_server import MemoryExport, ServerThread

DEADLINE_SECONDS = 240
FILES = 16
UNIX, ELSEWHERE = ("--socket", "/run/nbd.sock"), ("--socket", "/run/elsewhere.sock")
CREATE = ("--create", "--members", "3", "--size", "24M")


def fork(work):
    sys.stdout.flush()
    if pid := os.fork():
        return pid
    code = 1
    try:
        work()
        code = 0
    except SystemExit as ended:
        code = ended.code or 0
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)


def exit_code(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def command(*words, fails=False):
    """Returns what `nbdraid WORDS` printed: its errors if it `fails`, and otherwise its result."""
    pipes = {1: os.pipe(), 2: os.pipe()}

    def work():
        for number, (_, writing) in pipes.items():
            os.dup2(writing, number)
        os.closerange(3, 1024)  # as exec would
        sys.argv[1:] = words
        main()

    pid = fork(work)
    for _, writing in pipes.values():
        os.close(writing)
    result, errors = (read_all(fd) for fd, _ in pipes.values())
    print(f"{time.monotonic():6.1f}", *words)
    assert (exit_code(pid) != 0) == fails, (words, result, errors)
    return errors if fails else result.strip()


def read_all(fd):
    with open(fd) as pipe:
        return pipe.read()


def shell(line):
    subprocess.run(line, shell=True, check=True)


def wait_for(condition):
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)


def serve(array, *options):
    command("serve", array, "--background", "--member-timeout", "120", *options)


def end_server(array, number):
    pid = call(array, "status")["pid"]
    os.kill(pid, number)
    wait_for(lambda: not os.path.exists(f"/proc/{pid}"))


def sysfs(device, name):
    return Path("/sys/block", os.path.basename(device), name)


def kernel_log():
    return subprocess.run("dmesg", capture_output=True, text=True, check=True).stdout


def keepers():
    names = []
    for path in Path("/proc").glob("[0-9]*/comm"):
        try:
            names.append(path.read_text().strip())
        except OSError:
            continue
    return [name for name in names if name.startswith("nbdraid-nbd")]


def contents(number):
    return hashlib.sha256(str(number).encode()).digest() * 2048


class Load:
    """A process that writes and fsyncs files under /mnt, and ends at its first error."""

    def __init__(self):
        self._shared = memoryview(mmap.mmap(-1, 16)).cast("q")  # files written; whether to stop
        self._pid = fork(self._run)

    def _run(self):
        os.nice(19)  # or commands take three times as long to start
        while not self._shared[1]:
            number = self._shared[0]
            with open(f"/mnt/file{number % FILES}", "wb") as file:
                file.write(contents(number))
                file.flush()
                os.fsync(file.fileno())
            self._shared[0] = number + 1

    def wait_for_progress(self):
        def has_moved():
            assert os.waitpid(self._pid, os.WNOHANG)[0] == 0, "a write failed"
            return self._shared[0] >= enough

        enough = self._shared[0] + 3
        wait_for(has_moved)

    def finish(self):
        """Returns the numbers of the files that must be there."""
        self._shared[1] = 1
        assert exit_code(self._pid) == 0
        return range(max(self._shared[0] - FILES, 0), self._shared[0])


def ride_out_restarts(array, device, load):
    timer = sysfs(device, "queue/io_timeout")
    # After a kill, lost requests wait for this timer. After a planned stop they must not.
    for how, timer_ms in ((signal.SIGKILL, 2000), (signal.SIGTERM, 900_000), ("stop", 900_000)):
        timer.write_text(str(timer_ms))
        load.wait_for_progress()
        if how == "stop":
            command("stop", array)
        else:
            end_server(array, how)
        serve(array, *UNIX)
        ready = time.monotonic()
        load.wait_for_progress()
        print(f"{how!r}: three more files after {time.monotonic() - ready:.1f} s")
        wait_for(lambda: int(timer.read_text()) == timer_ms)  # noqa: B023


def a_mounted_filesystem_outlives_restarts():
    array = "/run/a"
    serve(array, *CREATE, *UNIX)
    assert "the kernel has no nbd driver" in command("attach", array, fails=True)
    os.environ["MODPROBE_OPTIONS"] = "-d /run"  # where the guest's modules have been copied
    device = command("attach", array)
    assert device == "/dev/nbd0"
    shell(f"mkfs.ext4 -q {device} && mount {device} /mnt")
    assert "mounted on /mnt" in command("detach", device, fails=True)
    status = call(array, "status")
    assert [(each["device"], each["connected"]) for each in status["devices"]] == [(device, True)]
    assert [each["device"] for each in status["clients"]] == [device]

    load = Load()
    ride_out_restarts(array, device, load)
    wait_for(lambda: call(array, "status")["task"] is None)
    call(array, "fail", slot=1)
    ride_out_restarts(array, device, load)
    assert call(array, "status")["state"] == "degraded"
    written = load.finish()

    shell("umount /mnt")
    command("detach", device)
    assert not keepers() and not sysfs(device, "pid").exists()
    assert "I/O error" not in kernel_log()
    assert command("attach", array, "/dev/nbd3") == "/dev/nbd3"
    shell("e2fsck -fn /dev/nbd3 && mount -o ro /dev/nbd3 /mnt")
    assert len(written) == FILES
    for number in written:
        assert Path(f"/mnt/file{number % FILES}").read_bytes() == contents(number)
    shell("umount /mnt")
    command("detach", "/dev/nbd3")
    command("stop", array)


def must_fail_after(array, device, meanwhile, reason):
    """A write is waiting for the server while `meanwhile` brings up the wrong one."""
    held = os.open(device, os.O_WRONLY | os.O_SYNC)
    os.pwrite(held, b"1" * 4096, 0)
    end_server(array, signal.SIGTERM)

    def write():
        try:
            os.pwrite(held, b"2" * 4096, 0)
        except OSError as error:
            sys.exit(error.errno)

    writer = fork(write)
    meanwhile()
    assert exit_code(writer) == errno.EIO
    assert f"{device}: not reconnecting, so I/O now fails: {reason}" in kernel_log()
    os.close(held)
    wait_for(lambda: not keepers() and not sysfs(device, "pid").exists())


def first_bytes(address):
    with RawClient(address, timeout_seconds=DEADLINE_SECONDS) as client:
        client.go()
        return client.read(0, 4)


def another_array_is_refused():
    tcp = ("--port", "10809")
    serve("/run/b", *CREATE, *tcp)
    device = command("attach", "nbd://127.0.0.1")
    must_fail_after("/run/b", device, lambda: serve("/run/c", *CREATE, *tcp), "another array")
    assert first_bytes(("127.0.0.1", 10809)) == bytes(4)
    end_server("/run/c", signal.SIGTERM)


def an_array_that_another_client_wrote_to_is_refused():
    def write_elsewhere():
        serve("/run/b", *ELSEWHERE)
        with RawClient(ELSEWHERE[1], timeout_seconds=DEADLINE_SECONDS) as client:
            client.go()
            client.write(0, b"mine")
        end_server("/run/b", signal.SIGTERM)
        serve("/run/b", *UNIX)

    serve("/run/b", *UNIX)
    device = command("attach", "/run/b")
    must_fail_after("/run/b", device, write_elsewhere, "another client has written")
    assert first_bytes(UNIX[1]) == b"mine"
    assert "another client has written" in command("status", "/run/b")


def nbd_client_works_as_documented():
    said = subprocess.run(["/run/nbd-client", "-unix", UNIX[1]], capture_output=True, text=True)
    device = said.stdout.split()[-1]
    (listed,) = json.loads(command("list", "--json"))
    assert device in [each["device"] for each in listed["devices"] if each["connected"]]
    shell(f"/run/nbd-client -nonetlink -d {device}")
    wait_for(lambda: not sysfs(device, "pid").exists())


def a_device_can_be_forced_off_and_can_give_up():
    device = command("attach", "/run/b", "--link", "/dev/nbdraid/b", "--reconnect-timeout", "0")
    assert Path(device).read_bytes()[:4] == b"mine"
    assert "is in use" in command("attach", "/run/b", device, fails=True)
    with open("/dev/nbdraid/b", "rb"):
        command("detach", "/dev/nbdraid/b", "--force")
    assert not os.path.lexists("/dev/nbdraid/b")
    device = command("attach", "/run/b", "--reconnect-timeout", "1")
    must_fail_after("/run/b", device, lambda: None, "the server has been away for 1 s")


def a_device_reconnects_over_tls():
    certificate, key, trusted = sys.argv[1:]
    options = (*UNIX, "--tls-cert", certificate, "--tls-key", key)
    serve("/run/b", *options)
    uri = f"nbds+unix:///?socket={UNIX[1]}&tls-certificates={trusted}"
    with open(device := command("attach", uri), "r+b", buffering=0) as held:
        end_server("/run/b", signal.SIGKILL)
        serve("/run/b", *options)
        held.write(contents(1) * 8)
        os.fsync(held.fileno())
        os.posix_fadvise(held.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(held.fileno(), 8 * len(contents(1)), 0) == contents(1) * 8
    command("detach", device)


def a_mounted_filesystem_grows_under_load():
    array = "/run/g"
    serve(array, *CREATE, "--socket", "/run/g.sock")
    device = command("attach", array)
    shell(f"mkfs.ext4 -q {device} && mount {device} /mnt")
    load = Load()
    load.wait_for_progress()
    command("grow", array, "--members", "5", "--wait")
    wait_for(lambda: int(sysfs(device, "size").read_text()) * 512 == 48 << 20)
    shell(f"resize2fs {device}")
    load.wait_for_progress()
    written = load.finish()
    room = os.statvfs("/mnt")
    assert room.f_blocks * room.f_frsize > 36 << 20
    shell(f"umount /mnt && blockdev --flushbufs {device}")
    call(array, "fail", slot=0)
    shell(f"e2fsck -fn {device} && mount -o ro {device} /mnt")
    for number in written:
        assert Path(f"/mnt/file{number % FILES}").read_bytes() == contents(number)
    shell("umount /mnt")
    command("detach", device)
    end_server(array, signal.SIGTERM)


def a_device_grows_with_its_export():
    def size_bytes():
        return int(sysfs(device, "size").read_text()) * 512

    def grow_while_away():
        for client in [*running.server._connections, *running.server._negotiations]:
            getattr(client, "link", client).abort()
        export.size_bytes = 12 << 20

    export = MemoryExport(4 << 20)
    running = ServerThread(export, "/run/memory.sock")
    device = command("attach", "nbd+unix:///?socket=/run/memory.sock")
    with open(device, "r+b", buffering=0) as held:
        export.size_bytes = 8 << 20
        wait_for(lambda: size_bytes() == 8 << 20)
        running.call(grow_while_away)
        wait_for(lambda: size_bytes() == 12 << 20)
        os.pwrite(held.fileno(), b"far out", 11 << 20)
        os.fsync(held.fileno())
    assert export.contents(11 << 20, 7) == b"far out"


STEPS = [
    a_mounted_filesystem_outlives_restarts,
    another_array_is_refused,
    an_array_that_another_client_wrote_to_is_refused,
    nbd_client_works_as_documented,
    a_device_can_be_forced_off_and_can_give_up,
    a_device_reconnects_over_tls,
    a_mounted_filesystem_grows_under_load,
    a_device_grows_with_its_export,
]

if __name__ == "__main__":
    socket.sethostname("guest")
    built = typer.main.get_command(app)  # which takes seconds here
    typer.main.get_command = lambda _: built
    CliRunner().invoke(app, ["list"])  # imports what is left
    gc.freeze()
    for step in STEPS:
        step()
        print(f"passed {step.__name__} at {time.monotonic():.0f} s")
