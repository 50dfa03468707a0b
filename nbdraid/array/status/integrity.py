"""What the checksums cover, and what to tell the operator where they fall short."""

from nbdraid.array.state.member_table import MemberTable


def unverified_bytes(table: MemberTable) -> int:
    """Of the members that hold data, where their tables cannot be relied on yet."""
    return sum(m.checksums.table.unverified.total() for m in table.data_members() if m.checksums)


def loss_advice() -> tuple[str, str, str]:
    """Cause, consequence and action, for blocks that the redundancy could not heal."""
    return (
        "some blocks failed their checksums, and could not be reconstructed",
        "reads of those blocks give EIO until they are overwritten",
        "restore the affected files from a backup; to find the blocks, or confirm that none is "
        "left, run: nbdraid scrub ARRAY --wait; to copy them as they are, restart with: "
        "nbdraid serve ARRAY --read-only --force",
    )


def missing_table_advice(table: MemberTable, read_only: bool) -> tuple[str, str, str] | None:
    bare = [m.disk.name for m in table.data_members() if table.has_checksums and not m.checksums]
    if not bare:
        return None
    first = "serve it without --read-only, then run: " if read_only else ""
    return (
        f"{', '.join(bare)} has no room for a checksum table",
        "all data is being served; what is read from there is not verified",
        f"{first}nbdraid set ARRAY --checksums",
    )
