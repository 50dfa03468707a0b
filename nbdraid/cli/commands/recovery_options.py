"""What `serve` is told about arrays that come from elsewhere."""

import os
from typing import TYPE_CHECKING, Any

from nbdraid.cli.common.readings import MIB, Readings
from nbdraid.errors import OperatorError

if TYPE_CHECKING:
    from nbdraid.array.assembly.manual import Geometry
    from nbdraid.service.recovery.opening import Recovery

_GEOMETRY = ("level", "chunk", "layout")


def recovery_from(
    params: dict[str, Any], targets: list[str], typed: list[str], readings: Readings
) -> "tuple[Recovery, list[str]]":
    """`typed` names the options of `--create` that were typed. Returns those that are left."""
    from nbdraid.service.recovery.opening import Recovery

    array, overlay = params["array"], params["overlay"]
    is_manual = params["data_offset"] is not None
    is_untouched = params["read_only"] or overlay is not None
    if "" in (array, overlay):
        raise _conflict(f"--{'array' if array == '' else 'overlay'} is empty", "give it a value")
    if is_manual and not is_untouched:
        cause = "a stated geometry may be wrong, so it is never written to"
        raise _conflict(cause, "add --read-only, or --overlay FILE")
    if is_manual and array is not None:
        raise _conflict("--array goes by superblocks, and --data-offset does not", "leave one out")
    if is_manual and any(map(os.path.isdir, targets)):
        raise _conflict("a folder has no order", "name the members, in the order of their slots")
    if is_manual and "size" in typed:
        raise _conflict("--size is for a new array", "state each member's with --member-size")
    if is_manual:
        rest = [name for name in typed if name not in _GEOMETRY]
        return Recovery(geometry=_geometry(params, targets, typed, readings), overlay=overlay), rest
    is_partly_manual = is_untouched and {"level", "chunk"} & set(typed)
    if params["member_size"] is not None or (is_partly_manual and not params["create"]):
        raise _conflict(
            "a stated geometry needs --data-offset",
            "add it (0 for metadata 0.90 and 1.0); or state nothing, to go by the superblocks",
        )
    if is_untouched and typed == ["layout"]:
        return Recovery(array, raid0_layout=params["layout"], overlay=overlay), []
    return Recovery(array, overlay=overlay), typed


def _geometry(
    params: dict[str, Any], targets: list[str], typed: list[str], readings: Readings
) -> "Geometry":
    from nbdraid.array.assembly.manual import Geometry
    from nbdraid.layout import parse_level

    if "level" not in typed:
        raise _conflict("a stated geometry needs --level", "add it")
    level = parse_level(params["level"])
    if "chunk" not in typed and level not in ("1", "linear"):
        raise _conflict("a stated geometry needs --chunk", "add it; mdadm's default is 512K")
    sizes = params["member_size"]
    # Sectors or KiB that are read as bytes give a member a 512th of its image, or less.
    image_bytes = min(
        (os.path.getsize(path) for path in targets if os.path.isfile(path)), default=0
    )
    return Geometry(
        level,
        readings.chunk(params["chunk"]) if "chunk" in typed and level != "1" else 0,
        params["layout"] if "layout" in typed else "",
        _sizes(readings, "--data-offset", params["data_offset"], MIB),
        ()
        if sizes is None
        else _sizes(readings, "--member-size", sizes, max(MIB, image_bytes // 256)),
    )


def _sizes(readings: Readings, option: str, text: str, bare_below: int) -> tuple[int, ...]:
    """Sizes between commas."""
    words = text.split(",")
    sizes = {
        word: readings.size(
            option,
            word,
            bare_below=bare_below,
            advice=f"mdadm --examine prints sectors; for those, write {option} {word}s",
        )
        for word in dict.fromkeys(words)
    }
    return tuple(sizes[word] for word in words)


def _conflict(cause: str, action: str) -> OperatorError:
    return OperatorError("cannot serve with these options", cause=cause, action=action)
