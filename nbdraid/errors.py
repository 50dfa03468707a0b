"""The error that is shown to people, and the error that is our own fault."""

import errno


class OperatorError(Exception):
    """Something that an operator can put right. It is printed without a traceback."""

    def __init__(self, summary: str, *, cause: str, action: str, effect: str = "") -> None:
        super().__init__(summary)
        self.summary = summary
        self.cause = cause
        self.effect = effect
        self.action = action

    def __str__(self) -> str:
        parts = (("cause", self.cause), ("effect", self.effect), ("action", self.action))
        return "\n".join([self.summary, *(f"  {label}: {text}" for label, text in parts if text)])


class DefectError(OSError):
    """A bug of ours, met in one request. That request gives EIO, and no member is to blame."""

    def __init__(self, error: BaseException) -> None:
        super().__init__(errno.EIO, f"internal error: {error!r}")
