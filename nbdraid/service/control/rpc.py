"""JSON-RPC 2.0, one message a line. Nothing here performs I/O.

Invariant: any bytes at all yield calls and errors, never an exception, and no more than
LINE_BYTES_MAX of them are kept.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

LINE_BYTES_MAX = 64 << 10
BATCH_CALLS_MAX = 64
INTEGER_MAX = (1 << 63) - 1

PARSE_ERROR = -32700
INVALID_REQUEST = -32600
METHOD_NOT_FOUND = -32601
INVALID_PARAMS = -32602
INTERNAL_ERROR = -32603
REFUSED = -32000  # with a cause, an effect and an action as its data

Id = str | int | float | None


@dataclass(frozen=True)
class Call:
    """A well-formed request."""

    method: str
    params: dict[str, Any] | list[Any] = field(default_factory=dict)
    id: Id = None
    is_notification: bool = False


@dataclass(frozen=True)
class Failure:
    """A JSON-RPC error, to be sent as the reply."""

    code: int
    message: str
    id: Id = None
    data: dict[str, str] | None = None

    def reply(self) -> dict[str, object]:
        error: dict[str, object] = {"code": self.code, "message": self.message}
        if self.data:
            error["data"] = self.data
        return {"jsonrpc": "2.0", "id": self.id, "error": error}


Request = Call | Failure
Message = Request | list[Request]  # a list is a batch


class Parser:
    """Splits a stream into messages. How the bytes are cut up makes no difference."""

    def __init__(self) -> None:
        self._line = bytearray()
        self._is_skipping = False  # the rest of a line that has been refused

    @property
    def is_in_line(self) -> bool:
        return bool(self._line)

    def feed(self, data: bytes) -> list[Message]:
        messages: list[Message] = []
        pieces = data.split(b"\n")
        for number, piece in enumerate(pieces, 1):
            if len(self._line) + len(piece) > LINE_BYTES_MAX and not self._is_skipping:
                text = f"the message is longer than {LINE_BYTES_MAX} bytes"
                messages.append(Failure(INVALID_REQUEST, text))
                self._line, self._is_skipping = bytearray(), True
            if not self._is_skipping:
                self._line += piece
            if number < len(pieces):
                if self._line.strip():
                    messages.append(parse_line(bytes(self._line)))
                self._line, self._is_skipping = bytearray(), False
        return messages


def parse_line(line: bytes) -> Message:
    try:
        value = json.loads(
            line.decode(),
            parse_float=_finite,
            parse_constant=_finite,
            object_pairs_hook=_unambiguous,
        )
    except ValueError as error:
        return Failure(PARSE_ERROR, f"not JSON: {error}")
    except RecursionError:
        return Failure(PARSE_ERROR, "the message is nested too deeply")
    if not isinstance(value, list):
        return _request(value)
    if not 1 <= len(value) <= BATCH_CALLS_MAX:
        return Failure(INVALID_REQUEST, f"a batch holds 1 to {BATCH_CALLS_MAX} requests")
    return [_request(each) for each in value]


def encode(message: object) -> bytes:
    return json.dumps(message).encode() + b"\n"


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError("a number is not finite")
    return number


def _unambiguous(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return fields


def _request(value: object) -> Request:
    if not isinstance(value, dict):
        return Failure(INVALID_REQUEST, "a request is an object")
    request_id = value.get("id")
    if request_id is not None and type(request_id) not in (str, int, float):
        return Failure(INVALID_REQUEST, "id must be a string, a number or null")
    params = value.get("params", {})
    if value.get("jsonrpc") != "2.0":
        problem = 'jsonrpc must be "2.0"'
    elif not isinstance(value.get("method"), str):
        problem = "method must be a string"
    elif not isinstance(params, dict | list):
        problem = "params must be an object"
    elif not value.keys() <= {"jsonrpc", "id", "method", "params"}:
        problem = "a request has only jsonrpc, id, method and params"
    else:
        return Call(value["method"], params, request_id, is_notification="id" not in value)
    return Failure(INVALID_REQUEST, problem, request_id)


@dataclass(frozen=True)
class Param:
    """The type of a method's parameter, and whether it must be given."""

    kind: type
    required: bool = False
    takes_name: bool = False  # a member's absolute path or URI will do as well


_EXPECTED = {
    bool: "true or false",
    int: f"a whole number from 0 to {INTEGER_MAX}",
    float: f"a number from 0 to {INTEGER_MAX}",
    str: "a string that is not empty and holds no NUL",
    list: "a list of strings that are not empty and hold no NUL",
}


def check_params(call: Call, wanted: Mapping[str, Param]) -> dict[str, Any] | Failure:
    """The call's arguments. Null for one that is optional means its default."""
    if isinstance(call.params, list) and call.params:
        return Failure(INVALID_PARAMS, "params go by name, in an object", call.id)
    given = dict(call.params)
    if unknown := sorted(given.keys() - wanted.keys()):
        text = f"unknown parameter {unknown[0]!r}; {call.method} takes: {', '.join(wanted) or '-'}"
        return Failure(INVALID_PARAMS, text, call.id)
    given = {name: value for name, value in given.items() if value is not None}
    for name, param in wanted.items():
        value = given.get(name)
        if param.takes_name and _fits(value, str) and _is_name(str(value)):
            continue
        if (param.required or name in given) and not _fits(value, param.kind):
            other = ", or a member's absolute path or URI" if param.takes_name else ""
            text = f"{name} must be {_EXPECTED[param.kind]}{other}"
            return Failure(INVALID_PARAMS, text, call.id)
    return given


def _is_name(text: str) -> bool:
    return text.startswith("/") or "://" in text


def _fits(value: Any, kind: type) -> bool:
    if type(value) not in ((int, float) if kind is float else (kind,)):
        return False
    if isinstance(value, list):
        return all(_fits(each, str) for each in value)
    if not isinstance(value, str):
        return bool(0 <= value <= INTEGER_MAX)
    try:
        return bool(value) and b"\0" not in value.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        return False
