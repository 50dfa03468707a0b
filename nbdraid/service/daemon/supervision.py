"""Wire up what brings members back: one at a time while the array runs, or all after an outage."""

from dataclasses import replace
from functools import partial

from nbdraid.array.array import Array
from nbdraid.array.assembly.assemble import Options
from nbdraid.array.outage.supervisor import Supervisor
from nbdraid.array.ownership.owner import Owner
from nbdraid.disk.filters.base import layers
from nbdraid.service.daemon.settings import Settings
from nbdraid.service.members.sources import Open, open_member
from nbdraid.service.reconnect import Reconnector
from nbdraid.service.recovery.opening import Recovery
from nbdraid.service.reopen import Reopener


def supervise_server(
    array: Array, owner: Owner, settings: Settings
) -> tuple[Supervisor, Reconnector]:
    """A rescue rests on choices that the user made for what was there, so it is not made again."""
    options, recovery = settings.options, settings.recovery
    is_rescue = recovery != Recovery(array=recovery.array) or (options.read_only and options.force)
    are_whole = all(layers(m.disk)[-1].name == m.disk.name for m in array.table.all_members())
    open_disk = partial(open_member, access=replace(settings.access, allow_unreachable=False))
    return supervise(
        array,
        owner,
        options,
        open_disk,
        settings.outage_timeout_seconds,
        may_reassemble=are_whole and not is_rescue,
    )


def supervise(
    array: Array,
    owner: Owner,
    options: Options,
    open_disk: Open,
    outage_timeout_seconds: float,
    *,
    may_reassemble: bool = True,
) -> tuple[Supervisor, Reconnector]:
    reconnector = Reconnector(array, owner, open_disk, options.member_timeout_seconds)
    reopener = Reopener(owner, options, open_disk)

    async def reassemble(old: Array) -> Array:
        return await reopener.reassemble(old, reconnector.names_to_reopen())

    supervisor = Supervisor(array, reassemble if may_reassemble else None, outage_timeout_seconds)
    supervisor.on_assembly.append(reconnector.follow)
    return supervisor, reconnector
