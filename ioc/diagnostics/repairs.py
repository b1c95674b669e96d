"""The devices that are out for a fault, and which of them work again."""

from collections.abc import Mapping, Sequence

import numpy as np

from ioc.devices import SIDES, Mask, Side, used
from ioc.diagnostics.ranking import Condition, Conditions
from ioc.storage.settings import DesignSettings
from ioc.supervisor import Status


class FailedDevices:
    """Those that were faulty or suspect when they were disabled, by the IOC or by an operator.

    A device that an operator has disabled for another reason is none of them.
    """

    def __init__(self, status: Status, saved: Mapping[Side, Sequence[int]]) -> None:
        self._failed = {
            side: np.isin(np.arange(len(used(status.design, side))), saved.get(side, ()))
            for side in SIDES
        }

    def watch(self, status: Status, conditions: Conditions, wanted: DesignSettings) -> None:
        for side in SIDES:
            is_faulty = conditions[side] >= Condition.SUSPECT
            is_disabled = np.logical_not(getattr(wanted, side))
            self._failed[side] &= is_disabled
            self._failed[side] |= is_faulty | status.taken_out[side]

    def mask(self, side: Side) -> Mask:
        return self._failed[side]
