"""The devices that are out for a fault, and which of them work again."""

from collections.abc import Mapping, Sequence

import numpy as np

from ioc.devices import SIDES, Mask, Side, used
from ioc.diagnostics.ranking import Condition, Conditions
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

    def watch(self, status: Status, conditions: Conditions) -> None:
        for side in SIDES:
            is_faulty = conditions[side] >= Condition.SUSPECT
            failed = np.where(used(status.design, side), is_faulty, self._failed[side])
            self._failed[side] = failed | status.taken_out[side]

    def mask(self, side: Side) -> Mask:
        return self._failed[side]
