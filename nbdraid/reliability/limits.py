"""What the calculator refuses, and how it says so."""

from collections.abc import Iterator
from contextlib import contextmanager

from nbdraid.errors import OperatorError

HOURS_PER_YEAR = 8760
MEMBERS_MAX = 10_000
LAYOUT_MEMBERS_MAX = 256
STATES_MAX = 60_000
STATES_PLAIN_PYTHON_MAX = 64
STATES_DENSE_MAX = 600
HOURS_MIN = 1e-3
HOURS_MAX = 1e12


class TooLargeError(OperatorError):
    """The model would take too much time or memory to solve."""

    def __init__(self, cause: str, action: str = "") -> None:
        super().__init__(
            "the model is too large to solve",
            cause=cause,
            action=action or "use fewer members or a simpler disk model, or add --simulate",
        )


def check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:  # also refuses NaN
        raise OperatorError(
            f"cannot use {value} for {name}",
            cause=f"it must lie between {low:g} and {high:g}",
            action=f"give {name} a value in that range",
        )


@contextmanager
def analysis_extra(purpose: str) -> Iterator[None]:
    """Wrap an import of NumPy, SciPy or matplotlib, to say how to get it if it is absent."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package not in ("numpy", "scipy", "matplotlib"):
            raise
        raise OperatorError(
            f"{purpose} needs the analysis extra",
            cause=f"{package} is not installed",
            action="run: pip install 'nbdraid[analysis]' (in a checkout: '.[analysis]')",
        ) from None
