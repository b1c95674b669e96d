"""The compiled controller in closed loop on the true matrix: docs/reference/python.md."""

from tuning.simulation.closed_loop import ClosedLoop
from tuning.simulation.experiments import simulate
from tuning.simulation.outputs import save_simulation
from tuning.simulation.results import Simulation
from tuning.simulation.settings import Settings

__all__ = ["ClosedLoop", "Settings", "Simulation", "save_simulation", "simulate"]
