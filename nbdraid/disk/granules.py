"""The granules of a file that are known to be allocated, in bounded memory."""

from collections.abc import Iterator

GRANULE_SHIFT = 16  # space is reserved 64 KiB at a time
GROUP_GRANULES = 64  # the granules of a group are the bits of one number
GROUPS_MAX = 32768  # 128 GiB of the file; forgetting costs only a repeated fallocate

Groups = dict[int, int]


def granules_of(offset: int, length: int) -> range:
    if not length:
        return range(0)
    return range(offset >> GRANULE_SHIFT, ((offset + length - 1) >> GRANULE_SHIFT) + 1)


class Granules:
    """A set that may forget. The C runner reads `groups`, so that is changed in place."""

    def __init__(self) -> None:
        self.groups: Groups = {}

    def covers(self, granules: range) -> bool:
        if len(granules) == 1:
            group, bit = divmod(granules.start, GROUP_GRANULES)
            return bool(self.groups.get(group, 0) >> bit & 1)
        return all(self.groups.get(group, 0) & bits == bits for group, bits in _masks(granules))

    def add(self, granules: range) -> None:
        groups = self.groups
        for group, bits in _masks(granules[: GROUPS_MAX * GROUP_GRANULES // 2]):
            if group not in groups and len(groups) >= GROUPS_MAX:
                groups.clear()
            groups[group] = groups.get(group, 0) | bits

    def remove(self, granules: range) -> None:
        groups, span = self.groups, _groups_of(granules)
        few, many = (span, groups) if len(span) < len(groups) else (groups, span)
        for group in [each for each in few if each in many]:
            groups[group] &= ~_mask(group, granules)
            if not groups[group]:
                del groups[group]


def _groups_of(granules: range) -> range:
    if not granules:
        return range(0)
    return range(granules.start // GROUP_GRANULES, (granules.stop - 1) // GROUP_GRANULES + 1)


def _mask(group: int, granules: range) -> int:
    first = group * GROUP_GRANULES
    low, high = max(granules.start - first, 0), min(granules.stop - first, GROUP_GRANULES)
    return (1 << high) - (1 << low)


def _masks(granules: range) -> Iterator[tuple[int, int]]:
    return ((group, _mask(group, granules)) for group in _groups_of(granules))
