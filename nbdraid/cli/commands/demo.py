"""`nbdraid demo`."""

import signal

from nbdraid.cli.common.target import run_offline


def demo() -> None:
    """Watch a temporary array lose a member and recover. It takes seconds, and needs no root."""
    from nbdraid.cli.commands.demo_steps import perform

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it still cleans up
    run_offline(perform())
