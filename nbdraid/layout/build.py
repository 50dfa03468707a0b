"""Build the layout of a geometry, or say why there is none."""

from collections.abc import Sequence
from dataclasses import replace
from math import gcd, lcm

from nbdraid.errors import OperatorError
from nbdraid.layout import copies, rotation
from nbdraid.layout.copies import Arrangement
from nbdraid.layout.model import Layout, Placement, Zone
from nbdraid.layout.names import Copies, layout_from_md, md_layout, parse_level

_UNIT_BYTES_MAX = 256 * 1024  # for the levels that have no chunk
_ALIGNMENT_BYTES = 4096
_MEMBERS_MAX = 1920  # the most roles that an md superblock can list
# Beyond 255 data members, Q's coefficients would repeat.
_MEMBER_LIMITS = {
    "3": (3, _MEMBERS_MAX),
    "4": (2, _MEMBERS_MAX),
    "5": (2, _MEMBERS_MAX),
    "6": (4, 256),
    "10": (2, _MEMBERS_MAX),
    "sspiral": (6, 6),
    "triple": (5, 256),
}
_PARITY_CELLS = {"3": 1, "4": 1, "5": 1, "6": 2, "sspiral": 3, "triple": 3}


def build_layout(
    level: str, members: int, *, chunk_bytes: int, member_bytes: int | Sequence[int], name: str = ""
) -> Layout:
    """member_bytes is each member's room for data. Only RAID 0 and linear use unequal amounts."""
    level, name = _check_shape(level, members, chunk_bytes, name)
    sizes = [member_bytes] * members if isinstance(member_bytes, int) else list(member_bytes)
    if len(sizes) != members:
        raise _impossible(level, f"{len(sizes)} sizes were given for {members} members", "sizes")
    if level not in ("0", "linear"):
        sizes = [min(sizes)] * members
    if level == "linear" and chunk_bytes:
        sizes = [size - size % chunk_bytes for size in sizes]
    units = _data_units(level, members)
    if level == "linear" or not chunk_bytes:
        unit_bytes = gcd(_UNIT_BYTES_MAX, *sizes)
    else:
        unit_bytes = -(-chunk_bytes // units) if level == "3" else chunk_bytes
    rows = [size // unit_bytes for size in sizes]
    rows_min = Copies.from_md(md_layout(level, name)).far if level == "10" else 1
    if min(rows) < rows_min:
        needed_bytes = rows_min * (unit_bytes if level == "3" else chunk_bytes or 1)
        cause = f"a member has room for {max(0, min(sizes)):,} bytes of data"
        raise _impossible(level, f"{cause}, and needs {needed_bytes:,}", "member size or chunk")
    stripes, placements, zones = _arrange(level, name, rows, unit_bytes)
    stripe_bytes = chunk_bytes if level == "3" else units * unit_bytes
    return Layout(level, name, members, units, unit_bytes, stripe_bytes, stripes, placements, zones)


def member_bytes_for(
    level: str, members: int, *, chunk_bytes: int, size_bytes: int, name: str = ""
) -> int:
    """Return the least member size, in whole chunks and pages, whose array holds size_bytes."""
    level, name = _check_shape(level, members, chunk_bytes, name)
    if size_bytes <= 0:
        raise _impossible(level, f"an array cannot hold {size_bytes:,} bytes", "size")
    units, row_bytes = _data_units(level, members), chunk_bytes or 1
    rows = -(-size_bytes // (row_bytes if level == "3" else row_bytes * units))
    if level == "3":
        row_bytes = -(-chunk_bytes // units)
    elif level in ("0", "linear"):
        rows = -(-rows // members)
    elif level == "10":
        near, far, _, _ = Copies.from_md(md_layout(level, name))
        rows = -(-rows * near // members) * far
    step_bytes = lcm(chunk_bytes or 1, _ALIGNMENT_BYTES)
    return -(-rows * row_bytes // step_bytes) * step_bytes


def _data_units(level: str, members: int) -> int:
    return members - _PARITY_CELLS[level] if level in _PARITY_CELLS else 1


def _check_shape(level: str, members: int, chunk_bytes: int, name: str) -> tuple[str, str]:
    """Return the level and the layout under their usual names."""
    level = parse_level(level)
    number = md_layout(level, name)
    least, most = _MEMBER_LIMITS.get(level, (1, _MEMBERS_MAX))
    if level == "10":
        least = Copies.from_md(number).near * Copies.from_md(number).far
    if not least <= members <= most:
        bound = f"at least {least}" if members < least else f"at most {most}"
        bound = f"exactly {least}" if least == most else bound
        raise _impossible(level, f"it takes {bound} members, not {members}", "number of members")
    if chunk_bytes < (0 if level in ("1", "linear") else 1):
        raise _impossible(level, f"a chunk cannot be {chunk_bytes} bytes long", "chunk")
    return level, layout_from_md(level, number)


def _arrange(level: str, name: str, rows: list[int], unit_bytes: int) -> Arrangement:
    members = len(rows)
    if level == "linear":
        return copies.arrange_linear(rows, unit_bytes)
    if level == "0":
        arrangement = copies.arrange_striped(rows, unit_bytes, is_alternate=name == "alternate")
        if not name and arrangement != copies.arrange_striped(rows, unit_bytes, is_alternate=True):
            raise OperatorError(
                "cannot tell how this RAID 0 array is laid out",
                cause="its members differ in size, and md has two layouts for that case",
                action="name the layout with --layout (to serve it, with --read-only as well):"
                " 'original' if Linux 3.13 or older wrote the array,"
                " 'alternate' if Linux 3.14 or newer wrote it without recording one",
            )
        return arrangement
    if level == "10":
        found = copies.arrange_raid10(
            members, rows[0], unit_bytes, Copies.from_md(md_layout(level, name))
        )
        if found is None:
            cause = f"on {members} members, {name} makes copies overlap or share a member"
            raise _impossible(level, cause, "layout or number of members")
        return found
    placements = tuple(
        replace(placement, offsets=(row * unit_bytes,) * members)
        for row, placement in enumerate(_whole_row_placements(level, members, name))
    )
    zone = Zone(0, 0, len(placements), len(placements) * unit_bytes)
    return Arrangement(rows[0], placements, (zone,))


def _whole_row_placements(level: str, members: int, name: str) -> list[Placement]:
    if level == "1":
        return [copies.copy_placement(range(members), [0] * members)]
    if level == "sspiral":
        return rotation.sspiral_placements()
    if level == "triple":
        return rotation.triple_parity_placements(members)
    if level == "6":
        return rotation.double_parity_placements(members, name)
    return rotation.single_parity_placements(members, name or "parity-last")


def _impossible(level: str, cause: str, change: str) -> OperatorError:
    title = f"RAID {level}" if level.isdigit() else level
    return OperatorError(f"impossible {title} geometry", cause=cause, action=f"change the {change}")
