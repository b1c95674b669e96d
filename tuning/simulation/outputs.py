"""Write a simulation's plots or curves."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from symfb.files import PathLike, writing
from tuning.simulation.results import Simulation
from tuning.simulation.settings import output_format


def save_simulation(simulation: Simulation, path: PathLike, name: str = "") -> None:
    """The extension chooses: `.html` for the plots under this name, `.csv` or `.npz` for curves."""
    extension = output_format(path)
    with writing(path) as file:
        if extension == "html":
            from tuning.simulation.page import simulation_page  # Only this needs Matplotlib.

            file.write(simulation_page(simulation, name))
        elif extension == "csv":
            file.writelines(line.encode() for line in _csv_lines(simulation))
        else:
            arrays: dict[str, Any] = {
                f"{table}_{curve}": values
                for table, columns in simulation.curves().items()
                for curve, values in columns.items()
            }
            np.savez(file, **arrays)


def _csv_lines(simulation: Simulation) -> Iterator[str]:
    yield "table,curve,x,value\n"
    for table, columns in simulation.curves().items():
        (_, axis), *curves = columns.items()
        for curve, values in curves:
            for x, value in zip(axis.tolist(), values.tolist(), strict=True):
                yield f"{table},{curve},{x!r},{value!r}\n"
