"""Every cell of arrays that Linux md wrote lies where the layout says, parity included."""

import hashlib
import json

from nbdraid.layout import build_layout
from nbdraid.layout.algebra import scale


def test_arrays_made_by_md(md_samples):
    descriptions = sorted(md_samples.glob("*/array.json"))
    assert len(descriptions) == 10
    for path in descriptions:
        about = json.loads(path.read_text())
        members = {}
        for member in about["members"]:
            image = memoryview(path.with_name(member["file"]).read_bytes())
            members[member["role"]] = image[member["data_offset_bytes"] :]
        layout = build_layout(
            str(about["level"]),
            about["raid_devices"],
            chunk_bytes=about["chunk_bytes"] or 0,
            member_bytes=1 << 20,
            name=about["layout"] or "",
        )
        assert layout.size_bytes == about["array_bytes"], path
        assert read_and_check(layout, members) == about["sha256"], path


def read_and_check(layout, members):
    digest = hashlib.sha256()
    for stripe in range(layout.stripes):
        index, base = layout.locate(stripe)
        placement = layout.placements[index]
        cells = [
            members[slot][base + offset :][: layout.unit_bytes]
            for slot, offset in zip(placement.slots, placement.offsets, strict=True)
        ]
        for row, cell in zip(placement.code, cells, strict=True):
            expected = 0
            for factor, unit in zip(row, cells, strict=False):
                expected ^= scale(int.from_bytes(unit, "little"), factor)
            assert expected.to_bytes(len(cell), "little") == cell, f"stripe {stripe}"
        digest.update(b"".join(cells[: layout.data_units]))
    return digest.hexdigest()
