"""Arrays of every kind, made and filled by Linux md in one boot.

Each array holds the start of PATTERN, so what md wrote is known without asking it again. In the
guest the members are partitions of a few disks; afterwards each becomes an image of its own.
"""

import json
import random
import re
import subprocess
from dataclasses import dataclass

from tests.recovery import md_samples
from tests.support.guest import run_guest

KIB, MIB = 1 << 10, 1 << 20
PATTERN = random.Random(1).randbytes(8 * MIB)
PARTITIONS_PER_DISK = 100
BAD_SECTORS = (2048 + 40, 24)  # on the first member, from its start


@dataclass(frozen=True)
class Kind:
    """`before` and `after` run around the filling, with $md, $sys, and the members as $1, $2..."""

    options: str
    members: int
    sizes_kib: tuple = ()
    extra: int = 0  # devices that are left out of `mdadm --create`
    missing: int = 0
    before: str = ""
    after: str = ""
    crashes: bool = False  # the members are copied while the array is running

    @property
    def sizes_bytes(self):
        return [size * KIB for size in self.sizes_kib or [1536] * (self.members + self.extra)]


RAID5_LAYOUTS = [
    *("left-asymmetric", "right-asymmetric", "left-symmetric", "right-symmetric"),
    *("parity-first", "parity-last"),
]
RAID6_LAYOUTS = [
    *RAID5_LAYOUTS,
    *("ddf-zero-restart", "ddf-N-restart", "ddf-N-continue"),
    *(f"{name}-6" for name in RAID5_LAYOUTS[:5]),
]
RAID10_SHAPES = [
    *(("n2", 3), ("n2", 4), ("n3", 5), ("f2", 2), ("f2", 4), ("f2", 5), ("f3", 4), ("f3", 7)),
    *(("o2", 3), ("o2", 4), ("o3", 5)),
]
UNEQUAL = (1536, 1850, 1300, 1850)

PLAIN = {
    **{f"raid5-{name}": Kind(f"-l5 -c16 -p {name}", 4) for name in RAID5_LAYOUTS},
    **{f"raid6-{name}": Kind(f"-l6 -c16 -p {name}", 5) for name in RAID6_LAYOUTS},
    **{f"raid10-{name}-{n}": Kind(f"-l10 -c16 -p {name}", n) for name, n in RAID10_SHAPES},
    "raid5-ddf-N-continue": Kind("-l5 -c16 -p ddf-N-continue", 3),
    "raid5-two": Kind("-l5 -c16", 2),
    "raid5-bitmap": Kind("-l5 -c16 -b internal --bitmap-chunk=64K", 3),
    "raid4": Kind("-l4 -c16", 3),
    "raid1": Kind("-l1", 2, (1539, 1600)),
    "raid0": Kind("-l0 -c16", 3),
    "raid0-12k": Kind("-l0 -c12", 3, (1504,) * 3),
    "raid0-original": Kind("-l0 -c16 -p original", 4, UNEQUAL),
    "raid0-alternate": Kind("-l0 -c12 -p alternate", 4, (1509, 1840, 1267, 1840)),
    "linear": Kind("-l linear", 3, (1539, 1850, 1301)),
    "linear-rounded": Kind("-l linear --rounding=64", 3, (1539, 1850, 1301)),
}
READ_ONLY = {
    **{f"raid5-{e}": Kind(f"-l5 -c16 -e {e}", 3, (1539,) * 3) for e in ("0.90", "1.0", "1.1")},
    # mdadm 4.2 will not create this one, but md converts to it.
    "raid0-0.90": Kind("-l4 -c16 -e 0.90", 2, missing=1, before="echo raid0 >$sys/level"),
    "raid0-1.0": Kind("-l0 -c16 -e 1.0", 2, (1539,) * 2),
    "raid10-0.90": Kind("-l10 -c16 -p f2 -e 0.90", 3),
    "linear-0.90": Kind("-l linear -e 0.90", 2, (1539, 1301)),
    "raid5-ppl": Kind("-l5 -c16 --consistency-policy=ppl", 3, (4096,) * 3),
}

_HALF_WAY = """
echo frozen >$sys/sync_action; {start}; echo 512 >$sys/sync_max; echo idle >$sys/sync_action
until [ "$(cut -d' ' -f1 $sys/sync_completed)" = 512 ]; do sleep 0.05; done
"""
_REBUILD = _HALF_WAY.format(start="mdadm -q $md --add $last")
_REPLACE = _HALF_WAY.format(start="mdadm -q $md --add $last --replace $1")
_STAY_DIRTY = "echo 0 >$sys/safe_mode_delay"
_JOURNAL = ("-l5 -c16 --write-journal $last", 3, (1536, 1536, 1536, 6144))
AFTER_EVENTS = {
    "stale": Kind("-l5 -c16", 3, before="mdadm -q $md --fail $1"),
    "stale-0.90": Kind("-l1 -e 0.90", 2, before="mdadm -q $md --fail $1"),
    "spare": Kind("-l5 -c16", 3, extra=1, before="mdadm -q $md --add $last"),
    "rebuilding-5": Kind("-l5 -c16", 2, extra=1, missing=1, after=_REBUILD),
    "rebuilding-1": Kind("-l1", 1, extra=1, missing=1, after=_REBUILD),
    "replacing": Kind("-l5 -c16", 3, extra=1, after=_REPLACE),
    "replaced": Kind(
        "-l5 -c16", 3, extra=1, before="mdadm -q $md --add $last --replace $1; settle"
    ),
    "bad-blocks": Kind(
        "-l5 -c16",
        3,
        after="echo {} {} >$sys/dev-${{1#/dev/}}/bad_blocks\n".format(*BAD_SECTORS)
        + "dd if=/dev/vda of=$md bs=4096 skip=200 seek=200 count=1 oflag=direct status=none",
    ),
    "dirty": Kind("-l5 -c16", 3, before=_STAY_DIRTY, crashes=True),
    "journal-clean": Kind(*_JOURNAL, extra=1),
    "journal-settled": Kind(*_JOURNAL, extra=1, crashes=True),
}

# Both ends are written during the pause, so each is right in one geometry only.
_MID_RESHAPE = """
ends() {{
    for at in 0 $((size / 16384 - 1)); do
        dd if=$1 of=$md bs=16384 skip=$at seek=$at count=1 oflag=direct status=none
    done
}}
ends /dev/zero
echo frozen >$sys/sync_action
for device in {added}; do mdadm -q $md --add $device; done
[ {shift} -le 0 ] || echo backwards >$sys/reshape_direction
for member in $sys/dev-*; do
    [ {shift} = 0 ] || echo $(($(cat $member/offset) + {shift})) >$member/new_offset
done
echo {value} >$sys/{setting}; echo {pause} >$sys/sync_max; echo reshape >$sys/sync_action
for try in $(seq {tries}); do
    [ "$(cut -d' ' -f1 $sys/sync_completed)" != {pause} ] || break; sleep 0.1
done
ends /dev/vda
echo frozen >$sys/sync_action
"""


def _reshaped(options, members, change, *, extra=0, shift=-256, pause=448, before=""):
    """Stopped after `pause` sectors of each member, or for RAID 10 of the array. Its data moves by
    `shift` sectors. RAID 10 does not show that it has paused."""
    setting, value = change.split("=")
    added = " ".join(f"${members + number + 1}" for number in range(extra))
    tries = 15 if "-l10" in options else 300
    after = _MID_RESHAPE.format(
        added=added, shift=shift, setting=setting, value=value, pause=pause, tries=tries
    )
    sizes_kib = (2048,) * (members + extra)
    return Kind(f"{options} -z512K", members, sizes_kib, extra, before=before, after=after)


RESHAPED = {
    "more": _reshaped("-l5 -c16", 3, "raid_disks=4", extra=1, pause=416),
    "more-in-place": _reshaped("-l5 -c16", 3, "raid_disks=4", extra=1, shift=0),
    "more-0.90": _reshaped("-l5 -c16 -e 0.90", 3, "raid_disks=4", extra=1, shift=0),
    "more-6": _reshaped("-l6 -c16 -b internal", 4, "raid_disks=6", extra=2, pause=256),
    "fewer": _reshaped(
        "-l5 -c16", 4, "raid_disks=3", shift=256, before="echo 1024 >$sys/array_size"
    ),
    "chunk": _reshaped("-l5 -c16", 3, "chunk_size=65536", pause=384),
    "chunk-backwards": _reshaped("-l5 -c64", 3, "chunk_size=16384", shift=256, pause=384),
    "5-to-6": _reshaped("-l5 -c16", 3, "layout=2", extra=1, before="echo raid6 >$sys/level"),
    "more-10": _reshaped("-l10 -c16", 4, "raid_disks=6", extra=2, pause=1024),
}
REFUSED = {
    "journal-unplayed": Kind(
        *_JOURNAL,
        extra=1,
        after="echo write-back >$sys/journal_mode\n"
        "dd if=/dev/zero of=$md bs=4096 count=1 oflag=direct status=none; sleep 0.5",
        crashes=True,
    ),
    "raid0-unrecorded": Kind("-l0 -c16 -p dangerous", 4, UNEQUAL),
}
KINDS = PLAIN | READ_ONLY | AFTER_EVENTS | RESHAPED | REFUSED
KINDS["raid0-12k-ragged"] = Kind("-l0 -c12", 3)

_PRELUDE = """
set -e
echo 2 >/sys/module/raid0/parameters/default_layout
settle() { sleep 0.1; until [ $(cat $sys/sync_action) = idle ]; do sleep 0.05; done; }
fill() {
    size=$(blockdev --getsize64 $md)
    dd if=/dev/vda of=$md bs=$size count=1 oflag=direct status=none
    echo "size $1 $size"
}
"""

# Three disks as a NAS lays them out, and two with a 0.90 and a 1.0 member at the very end.
_NAS_TABLE = "label: gpt\nsize=1MiB\nsize=1MiB\nsize=4MiB\nsize=1MiB\n"
_WHOLE_DISKS = {
    **{f"nas/disk{n}.img": (9 * MIB, _NAS_TABLE) for n in range(3)},
    **{f"last-0.90/disk{n}.img": (3 * MIB, "label: dos\n2048,,fd\n") for n in range(2)},
    **{
        f"last-1.0/disk{n}.img": (4 * MIB, "label: dos\n2048,6144,5\n4096,4096,fd\n")
        for n in range(2)
    },
    "imsm/disk0.img": (40 * MIB, None),
    "ddf/disk0.img": (40 * MIB, None),
}
_WHOLE_SCRIPT = """
md=/dev/md100
create() { mdadm -q --create $md --run --assume-clean --homehost=nas "$@"; }
create -N system -e 1.0 -l1 -n32 /dev/vd[bcd]1 $(yes missing | head -29)
fill nas/system; mdadm -q --stop $md
create -e 0.90 -l1 -n12 /dev/vd[bcd]2 $(yes missing | head -9)
fill nas/swap; mdadm -q --stop $md
create -N data -l5 -c64 -n3 /dev/vd[bcd]3
mkfs.ext4 -q $md; mount $md /mnt; head -c 1000000 /dev/vda >/mnt/photo; umount /mnt
mdadm -q --stop $md
create -e 0.90 -l1 -n2 /dev/vd[ef]1; fill last-0.90; mdadm -q --stop $md
create -e 1.0 -l0 -c16 -n2 /dev/vd[gh]5; fill last-1.0; mdadm -q --stop $md
export IMSM_NO_PLATFORM=1 IMSM_DEVNAME_AS_SERIAL=1
mdadm -q --create $md --run --force -e imsm -n1 /dev/vdi; mdadm -q --stop $md
mdadm -q --create $md --run --force -e ddf -n1 /dev/vdj; mdadm -q --stop $md
"""


def make_disk(path, size_bytes, table=None):
    path.parent.mkdir(exist_ok=True)
    with open(path, "wb") as disk:
        disk.truncate(size_bytes)
    if table:
        command = ["sfdisk", "-q", "--no-reread", "--no-tell-kernel", path]
        subprocess.run(command, input=table, text=True, check=True, timeout=240)
    return path


class PartitionPool:
    """Disks whose partitions stand for many small devices in the guest."""

    def __init__(self, folder, first_letter):
        self._folder, self._first_letter = folder, first_letter
        self._disks = []  # of lists of (offset, size)
        self._places = {}

    def add(self, size_bytes):
        if not self._disks or len(self._disks[-1]) == PARTITIONS_PER_DISK:
            self._disks.append([])
        index, partitions = len(self._disks) - 1, self._disks[-1]
        offset = sum(partitions[-1]) if partitions else MIB
        partitions.append((-(-offset // 4096) * 4096, size_bytes))
        device = f"/dev/vd{chr(ord(self._first_letter) + index)}{len(partitions)}"
        self._places[device] = (self._folder / f"pool{index}.img", *partitions[-1])
        return device

    def make_disks(self):
        return [
            make_disk(
                self._folder / f"pool{index}.img",
                sum(partitions[-1]) + MIB,
                "label: gpt\n" + "".join(f"{at // 512},{size // 512}\n" for at, size in partitions),
            )
            for index, partitions in enumerate(self._disks)
        ]

    def read(self, device):
        path, offset, size_bytes = self._places[device]
        with open(path, "rb") as disk:
            disk.seek(offset)
            return disk.read(size_bytes)

    def write(self, device, data):
        path, offset, _ = self._places[device]
        with open(path, "r+b") as disk:
            disk.seek(offset)
            disk.write(data)


def _script(number, name, kind, devices, copies):
    members = " ".join(devices[: kind.members] + ["missing"] * kind.missing)
    clean = "" if re.search("-l0|linear", kind.options) else "--assume-clean"
    copying = [
        f"dd if={device} of={copy} bs=1M iflag=direct oflag=direct status=none"
        for device, copy in zip(devices, copies, strict=True)
        if copy != device
    ]
    return f"""
echo making {name}
md=/dev/md{number} sys=/sys/block/md{number}/md last={devices[-1]}
set -- {" ".join(devices)}
mdadm --create $md --run {clean} -n{kind.members + kind.missing} {kind.options} {members}
{kind.before}
fill {name}
{kind.after}
{"; ".join(copying)}
mdadm -q --stop $md
"""


def build(folder):
    """Leave a folder of images for each array, and md's size of each in sizes.json.

    The arrays of `md_samples` go under samples/.
    """
    pattern = folder / "pattern"
    pattern.write_bytes(PATTERN)
    whole = [make_disk(folder / name, *spec) for name, spec in _WHOLE_DISKS.items()]
    pool = PartitionPool(folder, chr(ord("b") + len(whole)))
    devices = {name: list(map(pool.add, kind.sizes_bytes)) for name, kind in KINDS.items()}
    script = _PRELUDE + _WHOLE_SCRIPT
    for number, (name, kind) in enumerate(KINDS.items()):
        originals = list(map(pool.add, kind.sizes_bytes)) if kind.crashes else devices[name]
        script += _script(number, name, kind, originals, devices[name])
    samples = {
        name: [pool.add(sample.member_bytes) for _ in range(sample.members)]
        for name, sample in md_samples.SAMPLES.items()
    }
    script += "".join(md_samples.script(name, members) for name, members in samples.items())
    pool_disks = pool.make_disks()
    output = run_guest(script, disks=[pattern, *whole, *pool_disks])
    for name in KINDS:
        (folder / name).mkdir()
        for index, device in enumerate(devices[name]):
            (folder / name / f"m{index}.img").write_bytes(pool.read(device))
    sizes = {name: int(size) for name, size in re.findall(r"^size (\S+) (\d+)", output, re.M)}
    (folder / "sizes.json").write_text(json.dumps(sizes))
    for name, members in samples.items():
        sample = folder / "samples" / name
        sample.mkdir(parents=True)
        for index, device in enumerate(members):
            (sample / f"disk{index}.img").write_bytes(pool.read(device))
        md_samples.describe(sample, output, PATTERN[: sizes[f"samples/{name}"]])
    for path in [pattern, *pool_disks]:
        path.unlink()
