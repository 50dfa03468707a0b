from typing import Literal

from nbdraid.array.io.programs import Step
from nbdraid.disk.file_handle import Guard

SPANS_MAX: int

class NativeProgram:
    def __init__(
        self,
        kernel: object,
        scratch: memoryview,
        client_bytes: int,
        granule_shift: int,
        stall_seconds: float,
        guards: tuple[Guard, ...],
        steps: tuple[Step, ...],
        /,
    ) -> None: ...

    # None: a guard, a reservation, room in a backlog or a page of checksums is lacking. False: a
    # read or a file is not whole, or a read is not verified. Either way nothing was written.
    # Otherwise, for each write that failed or stalled: the index of its step, its errno or 0, and
    # when it started and ended. A read that may be stale is listed likewise, alone, and then too
    # nothing was written.
    def run(
        self, origin: int, client: memoryview, /
    ) -> list[tuple[int, int, float, float]] | Literal[False] | None: ...
