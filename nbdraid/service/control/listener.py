"""The control socket's listener: an asyncio shell around the parser.

Invariants: a connection's calls run one at a time, in order, and hold up no other connection.
A call that has begun runs to its end, whatever its client does.
"""

import asyncio
import socket
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field

import structlog

from nbdraid.errors import OperatorError
from nbdraid.service.control import rpc

log = structlog.get_logger()

CONNECTIONS_MAX = 128
_READ_BYTES = 4096
_LAST_ANSWER_SECONDS = 0.2


@dataclass(frozen=True)
class Method:
    """A control method, with the parameters that it accepts."""

    run: Callable[..., Awaitable[object]]
    params: Mapping[str, rpc.Param] = field(default_factory=dict)
    outlasts_drain: bool = False  # it is answered only as the server ends


class ControlServer:
    """Accepts connections on the control sockets, and runs their calls."""

    def __init__(self, methods: Mapping[str, Method]) -> None:
        self._methods = methods
        self._listeners: list[asyncio.Server] = []
        self._clients: dict[asyncio.StreamWriter, None] = {}  # the longest silent first
        self._calls: set[asyncio.Future[object]] = set()
        self._last_callers: set[asyncio.Task[object]] = set()
        self._is_stopping = False

    async def listen(self, sock: socket.socket) -> None:
        listener = await asyncio.start_unix_server(self._serve, sock=sock, limit=_READ_BYTES)
        self._listeners.append(listener)

    async def drain(self, timeout_seconds: float) -> None:
        """Refuse further calls, and let those that have begun end."""
        self._is_stopping = True
        if self._calls:
            await asyncio.wait(self._calls, timeout=timeout_seconds)
        for call in self._calls:
            call.cancel()

    async def answer_last_calls(self) -> None:
        """Give those that outlast the drain a moment to be answered, and to hang up."""
        if self._last_callers:
            await asyncio.wait(self._last_callers, timeout=_LAST_ANSWER_SECONDS)

    def close(self) -> None:
        for listener in self._listeners:
            listener.close()
        for writer in self._clients:
            writer.transport.abort()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= CONNECTIONS_MAX:  # idle clients must not lock an operator out
            oldest = next(iter(self._clients))
            del self._clients[oldest]
            oldest.transport.abort()
        self._clients[writer] = None
        parser = rpc.Parser()
        try:
            while not reader.at_eof() or parser.is_in_line:
                data = await reader.read(_READ_BYTES) or b"\n"  # the end of input ends a line
                if writer in self._clients:
                    self._clients[writer] = self._clients.pop(writer)
                for message in parser.feed(data):
                    if (reply := await self._answer(message)) and not writer.is_closing():
                        writer.write(rpc.encode(reply))
                        await writer.drain()
                    await asyncio.sleep(0)  # a flood of messages must not starve NBD clients
        except (OSError, asyncio.CancelledError):
            writer.transport.abort()
        finally:
            self._clients.pop(writer, None)
            writer.close()

    async def _answer(self, message: rpc.Message) -> object:
        """None if nothing is to be sent."""
        if isinstance(message, list):
            return [reply for each in message if (reply := await self._answer(each))] or None
        if isinstance(message, rpc.Failure):
            return message.reply()
        result = await self._run(message)
        if message.is_notification:
            return None
        if isinstance(result, rpc.Failure):
            return result.reply()
        return {"jsonrpc": "2.0", "id": message.id, "result": result}

    async def _run(self, call: rpc.Call) -> object:
        method = self._methods.get(call.method)
        if method is None:
            text = f"unknown method; there are: {', '.join(self._methods)}"
            return rpc.Failure(rpc.METHOD_NOT_FOUND, text, call.id)
        arguments = rpc.check_params(call, method.params)
        if isinstance(arguments, rpc.Failure):
            return arguments
        try:
            if method.outlasts_drain and (caller := asyncio.current_task()):
                self._last_callers.add(caller)
                return await method.run(**arguments)
            if self._is_stopping:
                cause, action = "it was told to stop", "try again once it has been restarted"
                raise OperatorError("the server is shutting down", cause=cause, action=action)
            running = asyncio.ensure_future(method.run(**arguments))
            self._calls.add(running)
            running.add_done_callback(self._calls.discard)
            return await running
        except OperatorError as error:
            data = {"cause": error.cause, "effect": error.effect, "action": error.action}
            return rpc.Failure(rpc.REFUSED, error.summary, call.id, data)
        except Exception as error:  # a defect: report it, and keep serving
            log.exception("a control call failed", method=call.method)
            return rpc.Failure(rpc.INTERNAL_ERROR, f"internal error: {error!r}", call.id)
