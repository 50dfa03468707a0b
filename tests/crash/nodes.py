"""Storage that stalls, restarts and fills up, and that a server can open again afterwards."""

import asyncio

from nbdraid.errors import OperatorError
from tests.crash.media import RecordingDisk


class Opening(RecordingDisk):
    """One connection to a node. What it was given waits while the node is asleep."""

    def __init__(self, node, frozen, random):
        super().__init__(frozen, random, witness=lambda: None)
        self._node, self._closing = node, None
        self.shortage = node.shortage

    @property
    def is_closed(self):
        return self._closing is not None and self._closing.done()

    def close(self):
        self._closing = self._closing or super().close()
        return self._closing

    def _begin(self, offset, length, data):
        assert not self.is_closed, "a write to a disk that was given up"
        return super()._begin(offset, length, data)

    def _when_due(self, complete):
        if self._node.is_asleep and not self.is_broken:
            self._node.on_waking.append(complete)
        else:
            complete()


class Node:
    def __init__(self, name, frozen, random):
        self.name, self._random = name, random
        self.is_asleep = self.is_down = self._has_lost_cache = False
        self.shortage, self.on_waking = None, []
        self._opening = self._connect(frozen)
        self._opening.is_broken = True

    def _connect(self, frozen):
        opening = Opening(self, frozen, self._random)
        opening.name = self.name
        return opening

    def contents(self):
        frozen = self._opening.freeze()
        fate = frozen.after_power_cut if self._has_lost_cache else frozen.after_kill
        return fate(self._random)

    def open(self):
        if self.is_down:
            raise OperatorError(f"cannot connect to {self.name}", cause="it is down", action="wait")
        if not (self._opening.is_closed or self._opening.is_broken):
            raise OperatorError(f"cannot open {self.name}", cause="it is in use", action="wait")
        self._opening, self._has_lost_cache = self._connect(self.contents()), False
        return self._opening

    def sleep(self):
        self.is_asleep = True

    def wake(self):
        self.is_asleep, waiting, self.on_waking = False, self.on_waking, []
        for complete in waiting:
            asyncio.get_running_loop().call_soon(complete)

    def go_down(self, *, loses_cache):
        self.is_down = self._opening.is_broken = True
        self._has_lost_cache |= loses_cache
        self.wake()

    def come_up(self):
        self.is_down = False

    def set_shortage(self, shortage):
        self.shortage = self._opening.shortage = shortage
