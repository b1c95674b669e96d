"""The compiled controller in closed loop on a plant: docs/reference/python.md."""

from typing import TYPE_CHECKING

from symfb.lazy import lazy_exports
from tuning.simulation.settings import Settings

__all__ = ["ClosedLoop", "Settings", "Simulation", "save_simulation", "simulate"]

if TYPE_CHECKING:
    from tuning.simulation.closed_loop import ClosedLoop
    from tuning.simulation.experiments import simulate
    from tuning.simulation.outputs import save_simulation
    from tuning.simulation.results import Simulation
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        ClosedLoop="closed_loop",
        Simulation="results",
        save_simulation="outputs",
        simulate="experiments",
    )
