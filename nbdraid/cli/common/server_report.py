"""The lines of a status that tell of the server: its process, its clients and their devices."""

from typing import Any

Facts = dict[str, Any]

CLIENTS_SHOWN_MAX = 4


def server_fields(status: Facts) -> list[tuple[str, str | None]]:
    if "pid" not in status:  # nothing serves it, or an earlier release does
        return []
    log = f", logging to {status['log']}" if status["log"] else ""
    return [
        ("server", f"process {status['pid']}{log}"),
        ("URI", status["uri"]),
        ("clients", _clients(status["clients"])),
        *(("device", _device(device)) for device in status["devices"]),
    ]


def _clients(clients: list[Facts]) -> str:
    names = [
        each["device"] or each["address"] or f"process {each['pid'] or 'unknown'}"
        for each in clients[:CLIENTS_SHOWN_MAX]
    ]
    if len(clients) > CLIENTS_SHOWN_MAX:
        names.append("...")
    return f"{len(clients)} ({', '.join(names)})" if clients else "none"


def _device(device: Facts) -> str:
    text, why = f"{device['device']} on {device['host']}", device["cannot_reconnect"]
    if device["connected"]:
        return f"{text}; it will not outlive a restart: {why}" if why else text
    return f"{text} was not let back: {why}" if why else f"{text} is away, and may reconnect"
