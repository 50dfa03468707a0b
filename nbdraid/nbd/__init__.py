"""The NBD protocol: a server and a client. Standard library only; it knows nothing of RAID."""

from nbdraid.nbd.export import Export
from nbdraid.nbd.limits import Limits
from nbdraid.nbd.server.listener import Server
from nbdraid.nbd.tls import server_tls_context

__all__ = ["Export", "Limits", "Server", "server_tls_context"]
