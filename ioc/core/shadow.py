"""The supervisor's copy of the core's memory.

The supervisor never touches what the frames use, and so never makes one wait. It edits its copy,
and an exchange between two frames puts in the words that it has changed, all at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ioc.core.columns import Words
from ioc.core.memory import EXCHANGE, LINK, REGION
from symfb.native.memory import fill


class Region(NamedTuple):
    live: Words
    shadow: Words


class Mirror:
    """Regions, each with what its shadow held when it was last in step with the core."""

    def __init__(self, regions: Sequence[Region]) -> None:
        self.regions, self.base = regions, np.concatenate([one.shadow for one in regions])
        self.table = np.zeros(len(regions), REGION)
        self.table["count"] = counts = [len(one.live) for one in regions]
        self.table["base"] = self.base.ctypes.data + 8 * (np.cumsum(counts) - counts)
        for name in Region._fields:
            self.table[name] = [getattr(one, name).ctypes.data for one in regions]


class Plan:
    """What an exchange goes through. The `links` are used once."""

    def __init__(self, *mirrors: Mirror, links: NDArray[np.void] | None = None) -> None:
        self._mirrors, self._regions = mirrors, np.concatenate([one.table for one in mirrors])
        self._edits = np.zeros((self._regions["count"].sum(), 2), np.int64)
        self._links = np.zeros(0, LINK) if links is None else links
        self.record = np.zeros((), EXCHANGE)
        self.address = self.record.ctypes.data
        fill(
            self.record,
            regions=self._regions.ctypes.data,
            region_count=len(self._regions),
            edits=self._edits.ctypes.data,
            links=self._links.ctypes.data,
            link_count=len(self._links),
        )

    def discard_edits(self) -> None:
        """Until the next pull, the shadow holds values that never reach the core."""
        for mirror in self._mirrors:
            mirror.base[:] = np.concatenate([one.shadow for one in mirror.regions])
