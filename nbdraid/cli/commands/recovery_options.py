"""What `serve` is told about arrays that come from elsewhere."""

import os
import re
from typing import TYPE_CHECKING, Any

from nbdraid.cli.common.sizes import parse_size
from nbdraid.errors import OperatorError

if TYPE_CHECKING:
    from nbdraid.array.assembly.manual import Geometry
    from nbdraid.service.recovery.opening import Recovery

SECTOR_BYTES = 512
_GEOMETRY = ("level", "chunk", "layout")


def recovery_from(
    params: dict[str, Any], targets: list[str], typed: list[str]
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
        return Recovery(geometry=_geometry(params, typed), overlay=overlay), rest
    is_partly_manual = is_untouched and {"level", "chunk"} & set(typed)
    if params["member_size"] is not None or (is_partly_manual and not params["create"]):
        raise _conflict(
            "a stated geometry needs --data-offset",
            "add it (0 for metadata 0.90 and 1.0); or state nothing, to go by the superblocks",
        )
    if is_untouched and typed == ["layout"]:
        return Recovery(array, raid0_layout=params["layout"], overlay=overlay), []
    return Recovery(array, overlay=overlay), typed


def _geometry(params: dict[str, Any], typed: list[str]) -> "Geometry":
    from nbdraid.array.assembly.manual import Geometry
    from nbdraid.layout import parse_level

    if "level" not in typed:
        raise _conflict("a stated geometry needs --level", "add it")
    level = parse_level(params["level"])
    if "chunk" not in typed and level not in ("1", "linear"):
        raise _conflict("a stated geometry needs --chunk", "add it; mdadm's default is 512K")
    sizes = params["member_size"]
    return Geometry(
        level,
        parse_size(params["chunk"], "chunk") if "chunk" in typed and level != "1" else 0,
        params["layout"] if "layout" in typed else "",
        _sizes(params["data_offset"], "data offset"),
        () if sizes is None else _sizes(sizes, "member size"),
    )


def _sizes(text: str, what: str) -> tuple[int, ...]:
    """Sizes between commas. `2048s` is in sectors, as mdadm shows them."""
    return tuple(
        int(word[:-1]) * SECTOR_BYTES
        if re.fullmatch("[0-9]{1,15}s", word)
        else parse_size(word, what)
        for word in text.split(",")
    )


def _conflict(cause: str, action: str) -> OperatorError:
    return OperatorError("cannot serve with these options", cause=cause, action=action)
