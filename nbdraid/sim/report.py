"""The counts of finished replays, side by side: as data, as a table, or as bars."""

from collections.abc import Sequence

from nbdraid.sim.array import SimulatedArray

BAR_COLUMNS = 50


def summary(array: SimulatedArray) -> dict[str, object]:
    """The totals leave out failed disks, as the transcript does."""
    reads, writes = _totals(array)
    return {
        "level": array.shape.level,
        "blocks": array.blocks,
        "reads": reads,
        "writes": writes,
        "unreadable_blocks": array.unreadable_blocks,
        "failed_writes": array.failed_writes,
        "disks": [
            {"disk": d.number, "working": d.is_working, "reads": d.reads, "writes": d.writes}
            for d in array.disks
        ],
    }


def table(arrays: Sequence[SimulatedArray]) -> str:
    columns = [
        [
            "reads/writes",
            *(f"disk {disk.number}" for disk in arrays[0].disks),
            *("total", "blocks", "unreadable blocks", "failed writes"),
        ]
    ]
    columns += [
        [
            _title(array),
            *(f"{d.reads}/{d.writes}" if d.is_working else "failed" for d in array.disks),
            "{}/{}".format(*_totals(array)),
            *map(str, (array.blocks, array.unreadable_blocks, array.failed_writes)),
        ]
        for array in arrays
    ]
    widths = [max(map(len, column)) for column in columns]
    return "\n".join(
        "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for label, *cells in zip(*columns, strict=True)
    )


def chart(arrays: Sequence[SimulatedArray]) -> str:
    """All the bars have one scale. Any access at all leaves a mark."""
    counts = [d.reads + d.writes for array in arrays for d in array.disks if d.is_working]
    most = max([1, *counts])
    lines = ["= reads, # writes"]
    for array in arrays:
        lines += ["", _title(array)]
        if array.unreadable_blocks or array.failed_writes:
            lines[-1] += (
                f" (unreadable blocks: {array.unreadable_blocks},"
                f" failed writes: {array.failed_writes})"
            )
        for disk in array.disks:
            bar = "".join(
                mark * max(round(count * BAR_COLUMNS / most), min(count, 1))
                for mark, count in (("=", disk.reads), ("#", disk.writes))
            )
            result = f"{bar} {disk.reads}/{disk.writes}".lstrip() if disk.is_working else "failed"
            lines.append(f"  disk {disk.number:<{len(str(len(array.disks) - 1))}}  {result}")
    return "\n".join(lines)


def _title(array: SimulatedArray) -> str:
    level = array.shape.level
    return f"RAID {level}" if level.isdigit() else level


def _totals(array: SimulatedArray) -> tuple[int, int]:
    working = [disk for disk in array.disks if disk.is_working]
    return sum(disk.reads for disk in working), sum(disk.writes for disk in working)
