"""An export in memory, and the real server on a thread of its own for blocking clients."""

import asyncio
import errno
import socket
import threading
import time

import uvloop

from nbdraid.nbd import Server
from nbdraid.nbd.export import CoroutineExport

PAGE = 4096
LOOPS = {"uvloop": uvloop.new_event_loop, "asyncio": asyncio.SelectorEventLoop}


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.002)


class MemoryExport(CoroutineExport):
    """Sparse. Calls wait while `gate` is clear, and raise `error` if that is set."""

    name = "memory"
    stripe_bytes = 48 << 10

    def __init__(self, size_bytes=64 << 20, *, inline=True, read_only=False):
        self.size_bytes, self.inline, self.read_only = size_bytes, inline, read_only
        self.pages, self.durable = {}, {}
        self.calls = []  # all but the try_ methods, as they start
        self.running = 0
        self.error = None
        self.gate = asyncio.Event()
        self.gate.set()

    def contents(self, offset, length, *, durable=False):
        assert length > 0 and offset + length <= self.size_bytes
        pages = self.durable if durable else self.pages
        numbers = range(offset // PAGE, -(-(offset + length) // PAGE))
        whole = b"".join(pages.get(number) or bytes(PAGE) for number in numbers)
        return whole[offset % PAGE :][:length]

    def store(self, offset, data):
        end = offset + len(data)
        assert offset < end <= self.size_bytes and not self.read_only
        first = offset // PAGE
        head = self.pages.get(first, bytes(PAGE))[: offset % PAGE]
        tail = self.pages.get(end // PAGE, bytes(PAGE))[end % PAGE :] if end % PAGE else b""
        whole = head + bytes(data) + tail
        for start in range(0, len(whole), PAGE):
            self.pages[first + start // PAGE] = whole[start : start + PAGE]

    def _is_inline(self):
        if self.inline and self.error:
            raise self.error
        return self.inline

    def try_read(self, offset, into):
        if not self._is_inline():
            into[:1] = b"?"
            return False
        into[:] = self.contents(offset, len(into))
        return True

    def try_write(self, offset, data):
        if self._is_inline():
            self.store(offset, data)
        return self.inline

    async def _enter(self, *call):
        self.calls.append(call)
        self.running += 1
        await asyncio.sleep(0)
        await self.gate.wait()
        self.running -= 1
        if self.error:
            raise self.error

    async def read(self, offset, length):
        await self._enter("read", offset, length)
        return self.contents(offset, length)

    async def write(self, offset, data):
        await self._enter("write", offset, len(data))
        self.store(offset, data)

    async def flush(self):
        completed = dict(self.pages)
        await self._enter("flush")
        self.durable = completed

    async def zero(self, offset, length, *, allocate, fast):
        await self._enter("zero", offset, length, allocate, fast)
        if allocate and fast:
            raise OSError(errno.ENOTSUP, "not fast")
        if allocate:
            self.store(offset, bytes(length))
        else:
            self._punch(offset, offset + length)

    async def trim(self, offset, length):
        await self._enter("trim", offset, length)
        self._punch(offset, offset + length)

    def _punch(self, offset, end):
        for number in list(self.pages):
            start, stop = max(offset, number * PAGE), min(end, (number + 1) * PAGE)
            if stop - start == PAGE:
                del self.pages[number]
            elif start < stop:
                self.store(start, bytes(stop - start))

    async def prefetch(self, offset, length):
        await self._enter("prefetch", offset, length)

    async def extents(self, offset, length):
        await self._enter("extents", offset, length)
        found, end = [], offset + length
        for number in sorted(self.pages):
            start, stop = max(offset, number * PAGE), min(end, (number + 1) * PAGE)
            if start < stop:
                found += [(start - offset, True), (stop - start, False)]
                offset = stop
        return [extent for extent in [*found, (end - offset, True)] if extent[0]]


class ServerThread:
    """Serves on the Unix socket `path` and the loopback `address`. Loop errors fail `stop`."""

    def __init__(self, export, path, *, loop="uvloop", **options):
        self.export, self.path = export, str(path)
        self.server = Server(export, **options)
        self._errors = []
        self._loop = LOOPS[loop]()
        self._loop.set_exception_handler(lambda _, context: self._errors.append(context))
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        tcp = socket.create_server(("127.0.0.1", 0))
        self.address = tcp.getsockname()
        for sock in (tcp, socket.create_server(self.path, family=socket.AF_UNIX)):
            self.submit(self.server.listen(sock)).result()

    def submit(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)

    def call(self, function):
        """Run `function` on the server's loop."""

        async def on_loop():
            return function()

        return self.submit(on_loop()).result(30)

    @property
    def connections(self):
        return self.call(lambda: self.server.connections)

    def hold(self):
        self.call(self.export.gate.clear)

    def release(self):
        self.call(self.export.gate.set)

    def stop(self):
        self.release()
        drained = self.submit(self.server.shutdown(10)).result(30)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        assert drained and not self._errors, self._errors
