"""What tuning was asked for. A stage keeps its request, so that it can be tuned again.

Importing this loads no NumPy, so that `--help` can show the defaults quickly.
"""

from dataclasses import dataclass, fields

from symfb import checks
from symfb.errors import SettingError

SOLVED_METHODS = ("norm-1", "norm-2", "norm-inf", "stabilise", "lmi", "bmi")
METHODS = ("auto", "dense", "frobenius", "scaled-frobenius", *SOLVED_METHODS)
SOLVERS = ("native", "mosek", "scs", "clarabel")
REGULARISATION = 0.005
MAX_LOSS_OVER_DB = 0.1  # for an array over another, which costs some rejection already
MAX_LOSS_SHAPED_DB = 0.2  # for a loop that is shaped for a spectrum
MAX_PEAK_DB = 6.0
WASHOUT_HZ = 0.1
MOST_FOR_ALL_FIGURES = 1024  # devices a side

_MOST_FREQUENCIES = 32
_MOST_RESTARTS = 10_000
_MOST_REGULARISATION = 1e3
_MOST_MODES = 10**6
_WEIGHT_RANGE = 1e6


@dataclass(frozen=True)
class Weights:
    """The weights of the objective's terms, each of which is 1 at the Frobenius approximation.

    Args:
        phi: Weighs ‖Φ‖², and is the paper's α∞.
        gain: Weighs ‖X‖², and is its β.
        frequency: Weighs ‖Φ − TΦ²‖² at each frequency, and is its α_ω.
    """

    phi: float = 1.0
    gain: float = 1.0
    frequency: float = 1.0

    def __post_init__(self) -> None:
        for field in fields(self):
            setting = f"weight_{field.name}"
            weight = checks.finite(setting, getattr(self, field.name))
            if not 1 / _WEIGHT_RANGE <= weight <= _WEIGHT_RANGE:
                raise SettingError(
                    setting,
                    f"must be from {1 / _WEIGHT_RANGE:g} to {_WEIGHT_RANGE:g}, not {weight:g}",
                )
            object.__setattr__(self, field.name, weight)


@dataclass(frozen=True, kw_only=True)
class Request:
    """How one array's gain is to be found. Each field is also a keyword of `tuning.tune`.

    Args:
        method: One of `METHODS`. `auto` takes the cheapest gain that is nearly as good as dense.
        symmetry: `auto`, or the name of the symmetry that the gain must have.
        regularisation: The damping of weak modes, as a share of the largest singular value. None
            stands for 0.005 with `auto` and `dense`, and for 0 with the paper's own methods.
        max_loss_db: How much worse than the dense gain an automatic choice may be.
        min_phase_margin_deg: The least phase margin that an automatic choice keeps.
        modes: How many of the strongest modes to correct. None leaves that to tuning.
        leak: The loop's leak. None lets tuning raise it as far as other matrices need.
        solver: One of `SOLVERS`, for the methods that optimise.
        weights: The weights in the objectives of `lmi`, `bmi` and `stabilise`.
        frequency_hz: Where `bmi` evaluates the paper's NP1.
        max_rho: The spectral radius of Φ that `stabilise` aims for.
        restarts: The further starts that `stabilise` may try.
        time_limit: The seconds after which a search returns its best stable design so far.
        step_limit: The most that a supply's kick can change in one frame, in the kicks' unit.
        slew_limit: The same for one second.
        max_peak_db: The highest peak of a loop that is shaped for a spectrum, or None if it is not.
        max_bandwidth_hz: The highest bandwidth that shaping may choose.
        min_regularisation: The least regularisation that it may choose.
        specification: The share of the beam's size and divergence that a source point may move.
    """

    method: str = "auto"
    symmetry: str = "auto"
    regularisation: float | None = None
    max_loss_db: float = 0.5
    min_phase_margin_deg: float = 30.0
    modes: int | None = None
    leak: float | None = None
    solver: str = "native"
    weights: Weights = Weights()
    frequency_hz: tuple[float, ...] = (100.0,)
    max_rho: float = 0.8
    restarts: int = 20
    time_limit: float | None = None
    step_limit: float | None = None
    slew_limit: float | None = None
    max_peak_db: float | None = None
    max_bandwidth_hz: float | None = None
    min_regularisation: float = 0.0
    specification: float = 0.1

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, METHODS)
        checks.one_of("solver", self.solver, SOLVERS)
        checked = {
            "max_loss_db": checks.non_negative("max_loss_db", self.max_loss_db),
            "min_phase_margin_deg": checks.below(
                "min_phase_margin_deg", self.min_phase_margin_deg, 90
            ),
            "frequency_hz": checks.frequencies("frequency_hz", self.frequency_hz),
            "max_rho": checks.below("max_rho", checks.positive("max_rho", self.max_rho), 1),
            "specification": checks.below(
                "specification", checks.positive("specification", self.specification), 1
            ),
            "min_regularisation": checks.non_negative(
                "min_regularisation", self.min_regularisation
            ),
            "restarts": checks.whole("restarts", self.restarts, 0, _MOST_RESTARTS),
        }
        if self.regularisation is not None:
            checked["regularisation"] = checked_regularisation(self.regularisation)
        if self.modes is not None:
            checked["modes"] = checks.whole("modes", self.modes, 1, _MOST_MODES)
        if self.leak is not None:
            checked["leak"] = checks.below("leak", self.leak, 1)
        for name in ("time_limit", "step_limit", "slew_limit", "max_peak_db", "max_bandwidth_hz"):
            if getattr(self, name) is not None:
                checked[name] = checks.positive(name, getattr(self, name))
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not 0 < len(self.frequency_hz) <= _MOST_FREQUENCIES:
            raise SettingError("frequency_hz", f"takes 1 to {_MOST_FREQUENCIES} frequencies")

    def most_step(self, sample_hz: float) -> float | None:
        """The most that a kick can change in one frame, by both limits, or None if not known."""
        limits = self.step_limit, self.slew_limit and self.slew_limit / sample_hz
        return min(filter(None, limits), default=None)

    @property
    def usual_regularisation(self) -> float:
        """The one that was asked for, or else the method's default."""
        if self.regularisation is not None:
            return self.regularisation
        return REGULARISATION if self.method in ("auto", "dense") else 0.0


def checked_regularisation(value: object) -> float:
    regularisation = checks.non_negative("regularisation", value)
    if regularisation > _MOST_REGULARISATION:
        raise SettingError("regularisation", f"must be at most {_MOST_REGULARISATION:g}")
    return regularisation
