"""Ten everyday arrays, which md creates and syncs with its defaults, and their descriptions.

A description holds what mdadm was asked for and what it reported. None of it comes from nbdraid.
"""

import hashlib
import json
import re
from dataclasses import dataclass

MIB = 1 << 20
CHUNK_BYTES = 64 << 10
_ROTATIONS = ("left-asymmetric", "right-asymmetric", "left-symmetric", "right-symmetric")


@dataclass(frozen=True)
class Sample:
    level: int
    members: int
    layout: str | None = None
    bitmap: bool = False

    @property
    def member_bytes(self):
        """Each holds 1 MiB of data. RAID 0 takes no --size, and uses all after the first MiB."""
        return 8 * MIB if self.level else 2 * MIB


SAMPLES = {
    "raid0-3": Sample(0, 3),
    "raid1-2": Sample(1, 2),
    "raid10-n2-4": Sample(10, 4, "n2"),
    "raid4-4": Sample(4, 4),
    "raid5-3-bitmap": Sample(5, 3, "left-symmetric", bitmap=True),
    **{f"raid5-4-{layout}": Sample(5, 4, layout) for layout in _ROTATIONS},
    "raid6-5": Sample(6, 5, "left-symmetric"),
}


def script(name, devices):
    """Shell commands that make one sample. They use `fill` and `settle` from `md_arrays`."""
    sample = SAMPLES[name]
    options = f"-e 1.2 --homehost=lab -N {name} -l{sample.level} -n{sample.members}"
    if sample.level != 0:
        options += " --size=1024K --bitmap=" + ("internal" if sample.bitmap else "none")
    if sample.level != 1:
        options += f" --chunk={CHUNK_BYTES >> 10}K"
    if sample.layout:
        options += f" --layout={sample.layout}"
    return f"""
echo making {name}
md=/dev/md101 sys=/sys/block/md101/md
mdadm -q --create $md --run {options} {" ".join(devices)}
{"mdadm --wait $md || true; settle" if sample.level else ""}
fill samples/{name}
mdadm -q --stop $md
echo begin {name}
mdadm --examine {" ".join(devices)}
{f"mdadm --examine-bitmap {devices[0]}" if sample.bitmap else ""}
echo end {name}
"""


def describe(folder, guest_output, content):
    """Write array.json, and mdadm's report, beside the images of the sample in `folder`."""
    name, sample = folder.name, SAMPLES[folder.name]
    report = re.search(rf"^begin {name}\n(.*)^end {name}$", guest_output, re.M | re.S)[1]
    superblocks, _, bitmap = report.partition("Filename :")
    members = [_fields(text) for text in re.split(r"^/dev/\w+:\n", superblocks, flags=re.M)[1:]]
    assert [member["State"] for member in members] == ["clean"] * sample.members, report
    about = {
        "name": name,
        "uuid": members[0]["Array UUID"].replace(":", ""),
        "level": sample.level,
        "layout": sample.layout,
        "chunk_bytes": None if sample.level == 1 else CHUNK_BYTES,
        "raid_devices": sample.members,
        "bitmap": sample.bitmap,
        "array_bytes": len(content),
        "sha256": hashlib.sha256(content).hexdigest(),
        "members": [
            {
                "file": f"disk{index}.img",
                "role": int(member["Device Role"].removeprefix("Active device ")),
                "events": int(member["Events"]),
                "data_offset_bytes": int(member["Data Offset"].split()[0]) * 512,
            }
            for index, member in enumerate(members)
        ],
    }
    if sample.bitmap:
        about["bitmap_events"] = int(_fields(bitmap)["Events"])
        about["bitmap_events_cleared"] = int(_fields(bitmap)["Events Cleared"])
    (folder / "array.json").write_text(json.dumps(about))
    (folder / "examine.txt").write_text(report)


def _fields(text):
    return dict(re.findall(r"^ *(.+?) : (.*)$", text, re.M))
