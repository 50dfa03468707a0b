"""Carry out a trace's commands, and write the course simulator's transcript of them."""

from collections.abc import Callable, Iterable, Sequence

from nbdraid.sim.array import SimulatedArray
from nbdraid.sim.trace import Command, bad_line

COMMAND_BLOCKS_MAX = 10_000_000
STORED_BLOCKS_MAX = 64_000_000  # on all disks of all arrays; about 6 bytes of memory each

Output = Callable[[str], object]


async def replay(
    commands: Iterable[Command],
    arrays: Sequence[SimulatedArray],
    output: Output | None = None,
    *,
    verbose: bool = False,
) -> None:
    """Each command goes to every array in turn, so the trace is read only once."""
    for command in commands:
        for array in arrays:
            _check_size(command, array)
        if command.verb == "WRITE":
            _check_memory(command, arrays)
        for array in arrays:
            if output:
                output(f"{command}\n")
            await _carry_out(command, array, output, verbose)


def _check_size(command: Command, array: SimulatedArray) -> None:
    if command.verb not in ("READ", "WRITE"):
        return
    first, count = command.numbers[:2]
    # A read prints a word for each block past the end, but a write does nothing there.
    if (count if command.verb == "READ" else min(count, array.blocks - first)) > COMMAND_BLOCKS_MAX:
        cause = f"SIZE is {count:,}, and one command may cover {COMMAND_BLOCKS_MAX:,} blocks"
        raise bad_line(command.line, cause, "lower SIZE, or split the command")


def _check_memory(command: Command, arrays: Sequence[SimulatedArray]) -> None:
    """A write may land on stored blocks, so it is not added to them: each has the limit."""
    first, count = command.numbers[:2]
    covered = [(max(0, min(count, array.blocks - first)), array) for array in arrays]
    with_redundancy = sum(
        blocks * array.shape.disks * array.shape.disk_blocks // array.blocks
        for blocks, array in covered
    )
    limit = f"all disks together may hold {STORED_BLOCKS_MAX:,}"
    if with_redundancy > STORED_BLOCKS_MAX:
        cause = f"it would store {with_redundancy:,} blocks, and {limit}"
        raise bad_line(command.line, cause, "lower SIZE, or simulate fewer disks or levels")
    stored = sum(disk.stored_blocks for array in arrays for disk in array.disks)
    if stored > STORED_BLOCKS_MAX:
        cause = f"{stored:,} blocks are already stored, and {limit}"
        raise bad_line(command.line, cause, "write fewer blocks, or simulate fewer disks or levels")


async def _carry_out(
    command: Command, array: SimulatedArray, output: Output | None, verbose: bool
) -> None:
    if command.verb == "READ":
        await _read(command, array, output, verbose)
    elif command.verb == "WRITE":
        if not await array.write(*command.numbers) and output:
            output("ERROR\n")
    elif command.verb == "FAIL":
        await array.fail(*command.numbers)
    elif command.verb == "RECOVER":
        await array.recover(*command.numbers)
    elif output:
        for disk in array.disks:
            if disk.is_working:
                output(f"STATS FOR DISK {disk.number}\n")
                output(f"\t READS: {disk.reads}\n\tWRITES: {disk.writes}\n")


async def _read(
    command: Command, array: SimulatedArray, output: Output | None, verbose: bool
) -> None:
    held: list[str] = []  # so that no access is logged in the middle of the values' line
    separator = ""
    async for values in array.read(*command.numbers):
        if output:
            words = " ".join(["ERROR" if value is None else str(value) for value in values])
            (held.append if verbose else output)(separator + words)
            separator = " "
    if output:
        output("".join(held) + "\n")
