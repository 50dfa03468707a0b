"""Show that the server's memory stays bounded while many clients offer huge writes.

    python benchmarks/memory.py                       # starts a server on a temporary array
    python benchmarks/memory.py --socket S --pid PID  # OVERWRITES the export of a running one

Every client sends its writes back to back, as fast as the server takes them. The default offer is
256 GiB, so the run ends after --seconds. Exits 1 if the peak passes the limit, if a write fails,
or if any client is never served.
"""

import argparse
import asyncio
import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from nbdraid.nbd.client.connection import Client, connect

MIB = 1 << 20
WRITE_BYTES = 32 * MIB
LIMIT_MIB = 512


def memory_mib(pid: int, field: str) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:")) / 1024


@contextlib.contextmanager
def temporary_server() -> Iterator[tuple[str, int]]:
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/nbd.sock"
        program = str(Path(sys.executable).with_name("nbdraid"))
        command = [program, "serve", f"{folder}/array", "--create", "--socket", path]
        with open(f"{folder}/log", "w") as log:
            server = subprocess.Popen(command, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + 60
            while not accepts(path):
                if server.poll() is not None or time.monotonic() > deadline:
                    sys.exit(f"the server did not start:\n{Path(log.name).read_text()}")
                time.sleep(0.05)
            yield path, server.pid
        finally:
            server.terminate()
            server.wait()


def accepts(path: str) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(path) == 0


def offer(client: Client, first: int, count: int, data: bytes) -> list[asyncio.Future[None]]:
    """Queue the writes. They share one buffer, so this side needs little memory."""
    slots = client.session.size_bytes // len(data)
    return [client.write((first + each) % slots * len(data), [data]) for each in range(count)]


async def measure(path: str, pid: int, options: argparse.Namespace) -> dict[str, float]:
    idle_mib = memory_mib(pid, "VmRSS")
    uri = f"nbd+unix:///?socket={quote(path)}"
    clients = [await connect(uri, timeout_seconds=30) for _ in range(options.clients)]
    if clients[0].session.size_bytes < WRITE_BYTES:
        sys.exit("the export must hold at least 32 MiB")
    data = os.urandom(WRITE_BYTES)
    offers = [offer(client, index, options.writes, data) for index, client in enumerate(clients)]
    writes = [write for each in offers for write in each]
    done, pending = await asyncio.wait(writes, timeout=options.seconds)
    failed = sum(write.exception() is not None for write in done)
    result = {
        "clients": len(clients),
        "clients_served": sum(any(write in done for write in each) for each in offers),
        "writes_offered": len(writes),
        "writes_completed": len(done) - failed,
        "writes_failed": failed,
        "idle_mib": round(idle_mib, 1),
        "peak_mib": round(memory_mib(pid, "VmHWM"), 1),
    }
    for write in pending:
        write.cancel()
    for client in clients:
        client.abort()
    return result


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--socket", help="a running server's Unix socket; its data is destroyed")
    parser.add_argument("--pid", type=int, help="that server's process id")
    parser.add_argument("--clients", type=int, default=64)
    parser.add_argument("--writes", type=int, default=128, help="of 32 MiB, from each client")
    parser.add_argument("--seconds", type=float, default=30)
    options = parser.parse_args()
    if (options.socket is None) != (options.pid is None):
        parser.error("give both --socket and --pid, or neither")
    given = contextlib.nullcontext((options.socket, options.pid))
    with given if options.socket else temporary_server() as (path, pid):
        result = asyncio.run(measure(path, pid, options))
    print(json.dumps(result, indent=2))
    all_served = result["clients_served"] == result["clients"] and not result["writes_failed"]
    return 0 if all_served and result["peak_mib"] < LIMIT_MIB else 1


if __name__ == "__main__":
    sys.exit(main())
