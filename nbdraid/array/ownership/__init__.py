"""One owner at a time, by a heartbeat on the members: file locks do not reach across hosts.

An owner writes only while its heartbeat is fresh on enough members (`lease`, `claim`). A successor
must see one of any such set, and must watch it stand still for longer than the lease (`quorum`,
`election`). So the first has stopped before the second starts, provided that no write takes more
than half a lease to reach its member, and that the hosts' clocks run at about the same rate.
"""
