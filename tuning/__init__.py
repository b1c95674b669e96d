"""Controller design: a response matrix in, a certified `symfb.Design` out."""

from typing import TYPE_CHECKING

from symfb.lazy import lazy_exports
from tuning.options import METHODS

__all__ = ["METHODS", "dense_gain", "loss_db", "summarise", "tune"]

if TYPE_CHECKING:
    from tuning.gains import dense_gain
    from tuning.performance import loss_db
    from tuning.summary import summarise
    from tuning.tuner import tune
else:
    __getattr__, __dir__ = lazy_exports(
        __name__, dense_gain="gains", loss_db="performance", summarise="summary", tune="tuner"
    )
