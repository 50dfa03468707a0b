from collections.abc import Callable

from nbdraid.checksum.reference import Apply, Bytes

# By name, fastest first: crc32c, verify and record as in `reference`, and the kernel's capsule.
KERNELS: dict[str, tuple[Callable[[Bytes], int], Apply, Apply, object]]
