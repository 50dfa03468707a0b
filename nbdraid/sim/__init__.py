"""Replay a trace on the server's own engine, over disks that count their accesses."""

from nbdraid.sim.array import SimulatedArray
from nbdraid.sim.replay import replay
from nbdraid.sim.shape import LEVELS, SimGeometry, shapes_for
from nbdraid.sim.trace import read_trace

__all__ = ["LEVELS", "SimGeometry", "SimulatedArray", "read_trace", "replay", "shapes_for"]
