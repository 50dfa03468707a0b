"""Take many arrays to Linux md in one boot of the guest.

A case is a generator. It prepares members, yields one `Visit`, and is sent the facts that the
visit's script reported. By then its member files hold what md left on them.
"""

import hashlib
import re
import subprocess
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from tests.support.guest import run_guest

MIB = 1 << 20
SECTOR_BYTES = 512
PARTITIONS_MAX = 255

FUNCTIONS = r"""
md=/sys/block/md0/md
fact() { echo "fact $1=$2"; }
start() { mdadm --assemble --run /dev/md0 "$@"; }
stop() { mdadm --quiet --stop /dev/md0; }
is() { read value <$md/$1; [ "$value" = "$2" ]; }
until_is() {
    tries=0
    until is "$@"; do
        [ $((tries += 1)) -lt 4800 ] || { echo "$1 stays $value"; cat /proc/mdstat; return 1; }
        usleep 50000
    done
}
note() { read value <$md/$2; fact $1 "$value"; }
digest() { fact $1 "$(md5sum </dev/md0)"; }
settle() { until_is resync_start none; until_is degraded 0; until_is sync_action idle; }
check() {
    settle
    echo check >$md/sync_action
    until_is last_sync_action check
    until_is sync_action idle
    note mismatches mismatch_cnt
}
# Reads the array from these members alone, and changes nothing on them.
peek() { name=$1; shift; start --readonly "$@"; digest $name; stop; }
# Copies a member as a power cut would leave it now.
snapshot() { dd if=$1 of=$2 bs=1M iflag=direct conv=fsync status=none; }
echo 1000000 >/proc/sys/dev/raid/speed_limit_min
"""


@dataclass
class Visit:
    files: list[Path]  # the script has them as block devices, in $1, $2 and so on
    script: str  # stops at the first command that fails


def digest(content):
    """What the script's `digest` reports for an array with this content."""
    return f"{hashlib.md5(content).hexdigest()}  -"


def arguments(indexes):
    """The shell's parameters ($1, $2...) for the visit's files at these indexes."""
    return " ".join(f"${{{index + 1}}}" for index in indexes)


def run_cases(cases, folder, subtests):
    """`cases` maps a name to a function that takes a new folder. Each is one subtest."""
    visits, running = {}, {}
    with ExitStack() as stack:
        for index, (name, case) in enumerate(cases.items()):
            (folder / str(index)).mkdir()
            running[name] = stack.enter_context(closing(case(folder / str(index))))
            with subtests.test(f"{name}, before md"):
                visits[name] = next(running[name])
        outputs = _boot(list(visits.values()), folder / "disk.img")
        for name, output in zip(visits, outputs, strict=True):
            with subtests.test(name):
                print(output)  # shown if the case fails
                facts = dict(re.findall(r"^fact (\S+?)=(.*)$", output, re.M))
                assert facts.pop("exit") == "0", "a command failed in the guest"
                assert _ends(running[name], facts), "a case has one visit"


def _ends(generator, facts):
    try:
        generator.send(facts)
    except StopIteration:
        return True
    return False


def _boot(visits, disk):
    """The guest has few slots for disks, so each file travels as a partition of one."""
    files = [file for visit in visits for file in visit.files]
    places = _pack(files, disk)
    script = FUNCTIONS
    for visit in visits:
        devices = " ".join(f"/dev/vda{files.index(file) + 1}" for file in visit.files)
        script += f"(\nset -e\nset -- {devices}\n{visit.script}\n)\nfact exit $?\n"
        script += "[ ! -e $md ] || stop\ndmesg -c\necho '--- next ---'\n"
    output = run_guest("dmesg -c >/dev/null\n" + script, disks=[disk])
    with open(disk, "rb") as packed:
        for file, (offset, length) in zip(files, places, strict=True):
            packed.seek(offset)
            file.write_bytes(packed.read(length))
    disk.unlink()
    return output.split("--- next ---\n")[:-1]


def _pack(files, disk):
    assert len(files) <= PARTITIONS_MAX
    places, offset = [], MIB
    with open(disk, "wb") as packed:
        for file in files:
            packed.seek(offset)
            length = packed.write(file.read_bytes())
            places.append((offset, length))
            offset += length + -length % MIB
        packed.truncate(offset + MIB)
    table = f"label: gpt\ntable-length: {PARTITIONS_MAX + 1}\n"
    table += "".join(f"{at // SECTOR_BYTES},{size // SECTOR_BYTES}\n" for at, size in places)
    command = ["sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", "--wipe-partitions=never"]
    subprocess.run([*command, disk], input=table.encode(), capture_output=True, check=True)
    return places
