"""Every cell of arrays that Linux md wrote lies where the layout says, parity included."""

import hashlib
import json
import tarfile
from pathlib import Path

import pytest

from nbdraid.layout import build_layout
from nbdraid.layout.algebra import scale

ARCHIVE = Path(__file__).parents[3] / "shared" / "data" / "md-arrays.tar.xz"


@pytest.mark.skipif(not ARCHIVE.exists(), reason="the archive of arrays made by md is absent")
def test_arrays_made_by_md():
    with tarfile.open(ARCHIVE) as archive:
        files = {
            entry.name: archive.extractfile(entry).read() for entry in archive if entry.isreg()
        }
    descriptions = [name for name in files if name.endswith("/array.json")]
    assert len(descriptions) == 10
    for path in descriptions:
        about = json.loads(files[path])
        members = {
            member["role"]: memoryview(files[path.replace("array.json", member["file"])])[
                member["data_offset_bytes"] :
            ]
            for member in about["members"]
        }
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
