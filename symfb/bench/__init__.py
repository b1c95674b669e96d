"""The whole step's speed beside its baselines, as ratios within one run."""

from symfb.bench.figures import Figures, blas_name, measure
from symfb.bench.markdown import markdown_table
from symfb.bench.rings import random_design
from symfb.bench.rounding import single_precision_errors
from symfb.bench.timing import in_turns, stepping

__all__ = [
    "Figures",
    "blas_name",
    "in_turns",
    "markdown_table",
    "measure",
    "random_design",
    "single_precision_errors",
    "stepping",
]
