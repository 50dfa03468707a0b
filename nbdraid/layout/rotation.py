"""Placements of the levels that keep parity: 3, 4, 5, 6, SSPiRAL and triple.

Cells are the data units in order, then P, Q and R. A stripe is one row across the members, so
offsets are zero here, and the caller moves each placement down to its row.
"""

from nbdraid.layout.model import Code, Placement
from nbdraid.parity import gf_pow


def identity(units: int) -> Code:
    return tuple(tuple(int(row == unit) for unit in range(units)) for row in range(units))


def sspiral_placements() -> list[Placement]:
    code = (*identity(3), (1, 1, 0), (0, 1, 1), (1, 0, 1))
    return [Placement(code, tuple(range(6)), (0,) * 6)]


def single_parity_placements(members: int, name: str) -> list[Placement]:
    code = (*identity(members - 1), (1,) * (members - 1))
    return [Placement(code, slots, (0,) * members) for slots in _rotate(members, 1, name)]


def double_parity_placements(members: int, name: str) -> list[Placement]:
    units = members - 2
    if name.endswith("-6"):  # a RAID 5 layout, with Q on a member of its own
        rows = [(*slots, members - 1) for slots in _rotate(members - 1, 1, name[:-2])]
    elif name == "ddf-zero-restart":
        rows = _rotate(members, 2, "right-asymmetric")
    elif name == "ddf-N-restart":
        rows = _rotate(members, 2, "left-asymmetric")
        rows = rows[1:] + rows[:1]
    elif name == "ddf-N-continue":  # Q takes the place of the last unit, just before P
        rows = [(*row[:-2], row[-1], row[-2]) for row in _rotate(members, 1, "left-symmetric")]
    else:
        rows = _rotate(members, 2, name)
    data_and_p = (*identity(units), (1,) * units)
    placements = []
    for slots in rows:
        exponents = slots[:units] if name.startswith("ddf-") else _ranks_after_q(slots)
        code = (*data_and_p, tuple(gf_pow(2, exponent) for exponent in exponents))
        placements.append(Placement(code, slots, (0,) * members))
    return placements


def triple_parity_placements(members: int) -> list[Placement]:
    """Unit i has the coefficients 1, x and x * x, for x = 2 ** i. docs/levels.md has the proof."""
    units = members - 3
    parity = (tuple(gf_pow(base, unit) for unit in range(units)) for base in (1, 2, 4))
    code = (*identity(units), *parity)
    rows = _rotate(members, 3, "left-symmetric")
    return [Placement(code, slots, (0,) * members) for slots in rows]


def _ranks_after_q(slots: tuple[int, ...]) -> tuple[int, ...]:
    """md numbers the data members from the one after Q, round the array; DDF uses their slots."""
    data, q_slot = slots[:-2], slots[-1]
    in_order = sorted(data, key=lambda slot: (slot - q_slot) % len(slots))
    ranks = {slot: rank for rank, slot in enumerate(in_order)}
    return tuple(ranks[slot] for slot in data)


def _rotate(members: int, parities: int, name: str) -> list[tuple[int, ...]]:
    """Return the slot of each cell, for each stripe of one cycle."""
    side, _, style = name.partition("-")
    if side == "parity":
        p_slots = [0 if style == "first" else members - parities]
    else:
        p_slots = sorted(range(members), reverse=side == "left")
    rows = []
    for p_slot in p_slots:
        ring = [(p_slot + step) % members for step in range(members)]
        data = ring[parities:] if style == "symmetric" else sorted(ring[parities:])
        rows.append((*data, *ring[:parities]))
    return rows
