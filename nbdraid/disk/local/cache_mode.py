"""Whether local members are reached through the host's page cache."""

from enum import StrEnum


class CacheMode(StrEnum):
    """The values of `serve --cache`."""

    AUTO = "auto"  # HOST for images that all share one filesystem, and otherwise NONE
    HOST = "host"
    NONE = "none"  # direct I/O
