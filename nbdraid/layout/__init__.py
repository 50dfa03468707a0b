"""Where an array's bytes lie on its members, and which failures it survives. Pure."""

from nbdraid.layout.build import build_layout, member_bytes_for
from nbdraid.layout.model import Code, Layout, Placement, Zone
from nbdraid.layout.names import (
    LEVELS,
    default_layout,
    layout_from_md,
    layout_names,
    level_from_md,
    md_layout,
    md_level,
    parse_level,
)
from nbdraid.layout.progress import first_stripe_beyond, stripe_offset
from nbdraid.layout.reshaping import Reshaping
from nbdraid.layout.survival import recoverable, survives, tolerance

__all__ = [
    "LEVELS",
    "Code",
    "Layout",
    "Placement",
    "Reshaping",
    "Zone",
    "build_layout",
    "default_layout",
    "first_stripe_beyond",
    "layout_from_md",
    "layout_names",
    "level_from_md",
    "md_layout",
    "md_level",
    "member_bytes_for",
    "parse_level",
    "recoverable",
    "stripe_offset",
    "survives",
    "tolerance",
]
