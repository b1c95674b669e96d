"""Controller design: a response matrix in, a certified `symfb.Design` out.

`tune` makes a design, and `Analysis` judges one on a plant. `tuning.sdp`, `tuning.report` and
`tuning.simulation` are imported on their own.
"""

from typing import TYPE_CHECKING

from symfb.lazy import lazy_exports
from symfb.request import METHODS, SOLVERS, Weights

__all__ = [
    "METHODS",
    "SOLVERS",
    "Analysis",
    "Weights",
    "approximation_error",
    "check",
    "dense_gain",
    "dominance_ratio",
    "error_matrix",
    "error_measures",
    "frobenius_gain",
    "gershgorin_bound",
    "loss_db",
    "nyquist",
    "performance_bound",
    "performance_error",
    "plant_of",
    "power_bound",
    "retuned",
    "robustness_margin",
    "sensitivity_gains",
    "spectral_radius",
    "summarise",
    "symmetry_distance",
    "tune",
    "with_bandwidth",
    "worst_bandwidth",
]

if TYPE_CHECKING:
    from tuning.analysis.design import Analysis, check, summarise
    from tuning.analysis.gains import dense_gain, frobenius_gain
    from tuning.analysis.linalg import spectral_radius
    from tuning.analysis.nyquist import nyquist
    from tuning.analysis.paper import (
        approximation_error,
        dominance_ratio,
        error_matrix,
        error_measures,
        gershgorin_bound,
        power_bound,
        symmetry_distance,
    )
    from tuning.analysis.performance import (
        loss_db,
        performance_bound,
        performance_error,
        robustness_margin,
        sensitivity_gains,
        worst_bandwidth,
    )
    from tuning.plants import plant_of
    from tuning.retuning import retuned, with_bandwidth
    from tuning.tuner import tune
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        approximation_error="analysis.paper",
        Analysis="analysis.design",
        plant_of="plants",
        check="analysis.design",
        dense_gain="analysis.gains",
        dominance_ratio="analysis.paper",
        error_matrix="analysis.paper",
        error_measures="analysis.paper",
        frobenius_gain="analysis.gains",
        gershgorin_bound="analysis.paper",
        loss_db="analysis.performance",
        nyquist="analysis.nyquist",
        performance_bound="analysis.performance",
        performance_error="analysis.performance",
        power_bound="analysis.paper",
        retuned="retuning",
        robustness_margin="analysis.performance",
        sensitivity_gains="analysis.performance",
        spectral_radius="analysis.linalg",
        summarise="analysis.design",
        symmetry_distance="analysis.paper",
        tune="tuner",
        with_bandwidth="retuning",
        worst_bandwidth="analysis.performance",
    )
