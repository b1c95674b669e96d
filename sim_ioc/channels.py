"""The simulated ring's kinds of PV."""

import logging
from collections.abc import Awaitable, Callable
from typing import Any

import caproto
import numpy as np
from caproto import AccessRights

from symfb.errors import InputError

log = logging.getLogger(__name__)

_KEPT_UPDATES = 200  # for each monitor of a slow client
_UNIT_LENGTH = 7


class Signal(caproto.ChannelDouble):  # type: ignore[misc]
    """A client's write goes to `act`, which shows what comes of it. Else it is read-only."""

    def __init__(
        self, value: Any, unit: str = "", act: Callable[[Any], Awaitable[None]] | None = None
    ) -> None:
        unit = unit.replace("\N{MICRO SIGN}", "u").encode("ascii", "replace").decode()
        super().__init__(
            value=value,
            units=unit[:_UNIT_LENGTH],
            precision=6,
            max_subscription_backlog=_KEPT_UPDATES,
        )
        self._act = act

    def check_access(self, hostname: str, username: str) -> Any:
        return AccessRights.READ | AccessRights.WRITE if self._act else AccessRights.READ

    async def show(self, value: Any) -> None:
        await super().write(value, verify_value=False)

    async def write(self, value: Any, **_: Any) -> None:
        if self._act:
            try:
                await self._act(np.ravel(value))
            except InputError as error:
                log.warning("refused a write: %s", error)
                raise


def one_number(values: Any) -> float:
    if len(values) != 1:
        raise InputError(f"it takes one value, not {len(values)}")
    return float(values[0])
