"""The copy of a controller that the core steps, while the supervisor edits the original."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ioc.core.memory import LINK
from ioc.core.shadow import Region
from symfb.controller import Controller
from symfb.native.memory import Memory


class Twin:
    """`native` has the copy's addresses. `regions` are what a step or the supervisor may change."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        compiled, native = controller.compiled, controller.native
        original = compiled.memory.view(np.int64)
        self._copy = Memory().zeros(len(original), np.int64)
        self._copy[:] = original
        parts = slice(compiled.constants.start), slice(compiled.constants.stop, None)
        self.regions = [Region(self._copy[part], original[part]) for part in parts]
        shift = self._copy.ctypes.data - native.memory
        self.native = replace(
            native,
            memory=native.memory + shift,
            kicks=native.kicks + shift,
            limited=native.limited + shift,
        )

    def links_from(self, old: "Twin") -> NDArray[np.void]:
        """How to add what the old copy has done since its original was last brought up to date."""
        handover = self.controller.compiled.handover_from(old.controller.compiled)
        new_counters, old_counters = zip(*handover.counters, strict=True)
        sources = np.append(handover.sources, old_counters)
        links = np.zeros(len(sources), LINK)
        links["target"] = self.native.memory + 8 * np.append(handover.targets, new_counters)
        links["source"] = old.native.memory + 8 * sources
        links["before"] = old.controller.compiled.memory[sources]
        links["factor"][: len(handover.factors)] = handover.factors  # A factor of 0 copies a word.
        return links
