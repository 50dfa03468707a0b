"""`serve --create` on an array that exists: the options that differ, and what would apply them."""

import os
import shlex
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from nbdraid.cli.common.hints import fill_in
from nbdraid.cli.common.sizes import exact_size, parse_size
from nbdraid.errors import OperatorError
from nbdraid.service.advice import quoted

if TYPE_CHECKING:
    from nbdraid.service.provision.creation import CreateRequest

Status = dict[str, Any]

# The command that applies an option to a served array. {} is the value that was asked for.
# Any other takes a growth, or else a new array.
APPLIED_BY = {
    "consistency": "run: nbdraid set ARRAY --consistency {}",
    "checksums": "run: nbdraid set ARRAY --checksums",
    "no-checksums": "run: nbdraid set ARRAY --no-checksums",
    "spares": "for each spare that is lacking, run: nbdraid add ARRAY [MEMBER]",
}
_GROWN = ("level", "members", "size")
_SURPLUS_SPARES = "for each spare too many, run: nbdraid remove ARRAY MEMBER"
_SHAPE = ("level", "members", "size", "chunk", "layout", "consistency", "name")


@dataclass(frozen=True)
class Difference:
    """An option of --create that the array does not match."""

    summary: str
    action: str


def differences(
    request: "CreateRequest", given: Collection[str], status: Status, array: str
) -> list[Difference]:
    """`given` names the options that were typed or set in the environment."""
    asked, actual = _asked(request, status), _actual(status)
    differing = [name for name in asked if name in given and asked[name] != actual[name]]
    found = []
    for name in differing:
        if name == "spares" and int(asked[name]) < int(actual[name]):
            action = fill_in(_SURPLUS_SPARES, [array])
        elif name == "preallocate":
            action = (
                f"set the space aside with: for image in {quoted(*_sparse_images(status))}; "
                'do fallocate --length "$(stat --format=%s "$image")" "$image"; done'
            )
        elif name in APPLIED_BY and (name == "spares" or actual["level"] not in ("0", "linear")):
            command = APPLIED_BY[asked[name] if name == "checksums" else name]
            action = fill_in(command.format(shlex.quote(asked[name])), [array])
            if name == "spares" and request.preallocate:
                action += " --preallocate"
        elif name in _GROWN and (words := _growth(asked, status, differing)):
            action = fill_in(f"run: nbdraid grow ARRAY {words}", [array])
        else:
            action = _new_array(asked, actual, given)
        summary = (
            f"--{name} {asked[name]} is not applied: the array exists, with {name} {actual[name]}"
        )
        if name == "checksums":
            state = "with" if status["checksums"] else "without"
            summary = f"--{asked[name]} is not applied: the array exists, {state} checksums"
        elif name == "preallocate":
            summary = "--preallocate is not applied: the array exists, with sparse images"
        found.append(Difference(summary, action))
    return found


def _growth(asked: dict[str, str], status: Status, differing: list[str]) -> str | None:
    """The options of `grow` that apply all the differences in shape, if it can."""
    level, members = str(status["level"]), status["raid_members"]
    if "level" in differing:
        if (level, asked["level"], members == 2) not in (("1", "5", True), ("5", "6", False)):
            return None
        level, members = asked["level"], members + (level == "5")
    is_wider = level in ("1", "4", "5", "6", "triple")
    is_larger = is_wider or (level == "10" and status["layout"].startswith("n"))
    if "members" in differing and not (is_wider and int(asked["members"]) >= members):
        return None
    if "size" in differing and not (is_larger and parse_size(asked["size"]) > status["size"]):
        return None
    return " ".join(f"--{name} {asked[name]}" for name in _GROWN if name in differing)


def _actual(status: Status) -> dict[str, str]:
    return {
        "level": str(status["level"]),
        "members": str(status["raid_members"]),
        "size": exact_size(status["size"]),
        "chunk": exact_size(status["chunk"]) if status["chunk"] else "none",
        "layout": status["layout"] or "default",
        "spares": str(sum(member["state"] == "spare" for member in status["members"])),
        "consistency": status["consistency"],
        "checksums": "checksums" if status["checksums"] else "no-checksums",
        "preallocate": str(not _sparse_images(status)),
        "name": status["name"],
    }


def _asked(request: "CreateRequest", status: Status) -> dict[str, str]:
    """Spelled as `_actual` spells them. A value that would make no difference is the array's."""
    spec, actual = request.spec, _actual(status)
    has_chunk = actual["level"] not in ("1", "3")
    size_bytes = request.size_bytes
    is_same_size = size_bytes is None or _rounds_to_size(size_bytes, status)
    return {
        "level": spec.level,
        "members": str(spec.members),
        "size": actual["size"] if is_same_size else exact_size(size_bytes or 0),
        "chunk": exact_size(spec.chunk_bytes) if has_chunk else actual["chunk"],
        "layout": spec.build(spec.member_bytes(1)).name or "default",
        "spares": str(request.spares),
        "consistency": "none" if actual["level"] == "0" else spec.consistency,
        "checksums": "checksums" if spec.checksums else "no-checksums",
        "preallocate": str(request.preallocate or actual["preallocate"]),
        "name": spec.name,
    }


def _rounds_to_size(size_bytes: int, status: Status) -> bool:
    from nbdraid.array.metadata.create import Spec

    level, members = str(status["level"]), status["raid_members"]
    try:
        spec = Spec(level, members, status["chunk"] or Spec.chunk_bytes, status["layout"])
    except OperatorError:  # md made it, in a shape that `create` does not offer
        return bool(size_bytes == status["size"])
    return bool(spec.build(spec.member_bytes(size_bytes)).size_bytes == status["size"])


def _sparse_images(status: Status) -> list[str]:
    return [each["path"] for each in status["members"] if each["path"] and _is_sparse(each["path"])]


def _is_sparse(path: str) -> bool:
    try:
        found = os.stat(path)
    except OSError:
        return False
    return found.st_blocks * 512 < found.st_size


def _new_array(asked: dict[str, str], actual: dict[str, str], given: Collection[str]) -> str:
    from nbdraid.array.metadata.create import Spec

    values = {name: (asked if name in given else actual)[name] for name in _SHAPE}
    if values["level"] != actual["level"]:  # these may not suit the new level
        values |= {name: asked[name] for name in ("layout", "consistency")}
        try:
            Spec(values["level"], int(values["members"]))
        except OperatorError:
            values["members"] = asked["members"]
    unset = {"chunk": ("none",), "layout": ("default",), "consistency": ("none", "resync")}
    words = [
        f"--{name}={value}" for name, value in values.items() if value not in unset.get(name, ())
    ]
    if "checksums" in given and not (values["level"] == "0" and asked["checksums"] == "checksums"):
        words.append(f"--{asked['checksums']}")
    return f"copy the data to a new array, made with: nbdraid create NEW_DIR {shlex.join(words)}"
