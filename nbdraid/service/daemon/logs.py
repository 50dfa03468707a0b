"""Logs go to standard error, one line an event: readable on a terminal, and JSON otherwise."""

import logging
import os
import sys

import structlog
from structlog.typing import EventDict, Processor

from nbdraid.service.text import printable


def configure(level: str = "info", *, readable: bool | None = None) -> None:
    """Takes over the standard library's logging too."""
    is_terminal = sys.stderr.isatty()
    shared: list[Processor] = [structlog.stdlib.add_log_level]
    rendering: list[Processor]
    if is_terminal if readable is None else readable:
        shared.append(structlog.processors.TimeStamper("%H:%M:%S", utc=False))
        console = structlog.dev.ConsoleRenderer(
            colors=is_terminal and not os.environ.get("NO_COLOR"),
            exception_formatter=structlog.dev.plain_traceback,
            sort_keys=False,
        )
        rendering = [structlog.processors.format_exc_info, _as_text, console]
    else:
        shared.append(structlog.processors.TimeStamper("iso"))
        rendering = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    formatter = structlog.stdlib.ProcessorFormatter
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        formatter(
            foreign_pre_chain=shared, processors=[formatter.remove_processors_meta, *rendering]
        )
    )
    logging.basicConfig(handlers=[handler], level=level.upper(), force=True)
    logging.captureWarnings(True)
    structlog.configure(
        processors=[*shared, formatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLogger().level),
    )


def _as_text(logger: object, method: str, event: EventDict) -> EventDict:
    """Values that are not strings are shown by `repr`, which escapes them."""
    for key, value in event.items():
        if isinstance(value, str):
            lines = value.split("\n") if key == "exception" else [value]
            event[key] = "\n".join(map(printable, lines))
    return event
