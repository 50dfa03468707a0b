from nbdraid.parity.reference import Bytes, Combine, CombinePair

# The kernels that this CPU can run, fastest first.
KERNELS: dict[str, tuple[Combine, CombinePair, object]]

def is_zero(buffer: Bytes, /) -> bool: ...
