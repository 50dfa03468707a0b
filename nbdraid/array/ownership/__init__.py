"""One owner at a time, by a heartbeat on the members: file locks do not reach across hosts.

An owner writes only while its heartbeat is recent on a quorum of members (`lease`, `claim`). A
successor must read at least one member of every such quorum, and see its heartbeat unchanged for
longer than the lease (`quorum`, `election`). So the old owner has stopped before the new one
starts, provided that no write takes more than half a lease to reach its member, and that the hosts'
clocks run at about the same rate.
"""
