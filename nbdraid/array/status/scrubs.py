"""What is remembered of scrubs, and what `status` says of it."""

from typing import Any

from nbdraid.ondisk.history import History

Scrub = dict[str, Any]  # as in the status


def remember_scrub(history: History, scrub: Scrub) -> None:
    """One that has ended. Only a comparison of everything can show that mismatches are gone."""
    left = _unrepaired(scrub)
    if not scrub["cancelled"]:
        history.scrubbed_at = scrub["finished_at"]
    is_whole = not scrub["cancelled"] and not scrub["degraded"]
    is_news = left > history.unrepaired or not (scrub["cancelled"] or history.unrepaired)
    if is_whole or is_news:
        history.scrub, history.unrepaired = scrub, left


def scrub_status(history: History | None, latest: Scrub | None = None) -> dict[str, object]:
    """`latest` is the scrub that this assembly of the array is running, or ran last."""
    history = history or History(began_at=0)
    return {
        "scrub": latest or history.scrub,
        "scrubbed_at": history.scrubbed_at,
        "unrepaired_mismatches": max(history.unrepaired, _unrepaired(latest) if latest else 0),
    }


def _unrepaired(scrub: Scrub) -> int:
    return int(scrub["mismatches"] - scrub["repaired"])
