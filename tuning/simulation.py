"""The compiled controller in closed loop on the true matrix: docs/reference/python.md."""

from tuning.report.simulation.closed_loop import ClosedLoop
from tuning.report.simulation.experiments import simulate
from tuning.report.simulation.outputs import save_simulation
from tuning.report.simulation.results import Simulation
from tuning.report.simulation.settings import Settings

__all__ = ["ClosedLoop", "Settings", "Simulation", "save_simulation", "simulate"]
