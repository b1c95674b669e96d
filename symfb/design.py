"""A certified controller design: the only thing that passes from tuning to the loop."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from types import MappingProxyType

from symfb import checks
from symfb.actuators import MAX_ARRAYS, Actuators
from symfb.arrays import Complexes, Floats, read_only, real_copy
from symfb.errors import InputError, UnstableDesignError
from symfb.files import PathLike
from symfb.gain import Gain
from symfb.loop import MAX_DELAY, Loop, WashedLoop
from symfb.response import Response
from symfb.stability import certify, choices
from symfb.stage import Stage, check_follows, exact_effect
from symfb.symmetry import Symmetry

_LONGEST_REAL_DELAY = 4 * MAX_DELAY


@dataclass(frozen=True, eq=False)
class Design:
    """A gain, with the matrix and the settings that made it.

    Making a design runs the exact stability test, so an unstable one cannot exist, whether it comes
    from tuning, from a file or from `dataclasses.replace`. `options` records what was asked of the
    tuning, `notes` what it had to say, and `report` its figures.

    All of these are about the first of its `stages`, which run from fastest to slowest. The design
    `below` has the others. Over another array, this one has an `effect` (see `Stage`), and hands
    down what is slower than `washout_hz`. The test covers every choice of stages.

    `arrays` holds what tuning needs to make the design again: docs/reference/files.md lists them.
    """

    response: Response
    gain: Gain
    loop: Loop
    method: str = "custom"
    regularisation: float = 0.0
    options: Mapping[str, object] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    report: Mapping[str, object] = field(default_factory=dict)
    arrays: Mapping[str, Floats] = field(default_factory=dict, repr=False)
    below: "Design | None" = field(default=None, repr=False)
    effect: Gain | None = field(default=None, repr=False)
    washout_hz: float = 0.0
    is_rf: bool = False
    pole_radius: float = field(init=False)
    stages: tuple[Stage, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        regularisation = checks.non_negative("regularisation", self.regularisation)
        object.__setattr__(self, "regularisation", regularisation)
        arrays = {name: read_only(real_copy(one, name)) for name, one in self.arrays.items()}
        object.__setattr__(self, "arrays", arrays)
        for name in ("options", "report", "arrays"):
            object.__setattr__(self, name, MappingProxyType(dict(getattr(self, name))))
        object.__setattr__(self, "notes", tuple(self.notes))
        if not all(isinstance(text, str) for text in (self.method, *self.notes)):
            raise InputError("the method and the notes must be text")
        self._certify(self._arrange())

    def over(
        self, below: "Design", effect: Gain | None = None, washout_hz: float = 0.1
    ) -> "Design":
        """This array on top of a slower one. The effect is R itself unless it is given."""
        return replace(self, below=below, effect=effect, washout_hz=washout_hz)

    def with_rf(self, rf: "Design | None") -> "Design":
        """The same arrays with this as the RF stage beneath them, or with none."""
        if self.below and not self.below.is_rf:
            return replace(self, below=self.below.with_rf(rf))
        return self if rf is self.below else replace(self, below=rf)

    @cached_property
    def alone(self) -> "Design":
        """The first stage, as it was tuned, with nothing beneath it."""
        return replace(self, below=None, effect=None, washout_hz=0.0) if self.below else self

    @property
    def layers(self) -> tuple["Design", ...]:
        """For each stage, the design that begins with it."""
        return (self, *(self.below.layers if self.below else ()))

    @property
    def rf(self) -> "Design | None":
        return last if (last := self.layers[-1]).is_rf else None

    @property
    def slowest_array(self) -> "Design":
        """The layer whose correctors hold the static kicks."""
        return self.layers[-2 if self.rf and self.below else -1]

    @property
    def slowest_span(self) -> slice:
        """Its place among the `actuators`."""
        return self.actuators.spans[self.layers.index(self.slowest_array)]

    @cached_property
    def actuators(self) -> Actuators:
        """Those of all stages, as a controller's kicks list them."""
        return Actuators(self.stages)

    def is_stable_with(self, *real_delays: int) -> bool:
        """Whether every choice of stages is stable on a ring with these delays.

        Each is in its own stage's frames. The stages after the last have those of their models.
        """
        delays = [checks.whole("delay", delay, 0, _LONGEST_REAL_DELAY) for delay in real_delays]
        delays += [stage.loop.delay for stage in self.stages[len(delays) :]]
        return all(
            certify([self.stages[at] for at in choice], [delays[at] for at in choice]).stable
            for choice in choices(len(self.stages))
        )

    @property
    def eigenvalues(self) -> Complexes:
        """The eigenvalues of K R, over the devices in use."""
        return self.stages[0].eigenvalues

    @property
    def symmetry(self) -> Symmetry:
        return self.gain.symmetry

    @property
    def modes(self) -> int | None:
        """How many of the strongest modes are corrected, if tuning left the others out."""
        modes = self.report.get("modes")
        return modes if isinstance(modes, int) and modes > 0 else None

    @property
    def measured_matrix(self) -> Floats:
        """The matrix as it was given. That of `response` may have its noise averaged away."""
        return self.arrays.get("measured", self.response.matrix)

    @property
    def coefficients(self) -> int:
        """The number of independent reals in the gains of all stages, and in their cross terms."""
        cross = self.effect.coefficients if self.effect else 0
        cross += len(self.gain.correctors.used) if self.below and self.rf else 0
        return self.gain.coefficients + cross + (self.below.coefficients if self.below else 0)

    def gain_matrix(self) -> Floats:
        """The equivalent dense K, correctors × BPMs, in the response's order and units."""
        return self.gain.matrix()

    def weighted_pair(self) -> tuple[Floats, Floats]:
        """R and K as tuning sees them: with the weights in R, and zeros for devices set aside."""
        return self.stages[0].weighted_pair()

    def save(self, path: PathLike) -> None:
        """Write the design atomically, under exactly this name."""
        from symfb.design_file import write_design

        write_design(self, path)

    @staticmethod
    def load(path: PathLike) -> "Design":
        """Read a design and test its stability again."""
        from symfb.design_file import read_design

        return read_design(path)

    def _arrange(self) -> tuple[Stage, ...]:
        loop, below = self.loop, self.below
        if not below or below.is_rf:
            if self.effect or self.washout_hz:
                raise InputError("only an array over another has an effect and a washout")
        elif not self.effect:
            object.__setattr__(self, "effect", exact_effect(self.response, self.gain))
        if self.washout_hz:
            loop = WashedLoop(**asdict(loop), washout_hz=self.washout_hz)
        first = Stage(self.response, self.gain, loop, self.effect, self.is_rf)
        stages = (first, *(below.stages if below else ()))
        if sum(not stage.is_rf for stage in stages) > MAX_ARRAYS:
            raise InputError(f"a design has at most {MAX_ARRAYS} arrays of correctors")
        for slower in stages[1:]:
            check_follows(slower, first)
        object.__setattr__(self, "stages", stages)
        return stages

    def _certify(self, stages: tuple[Stage, ...]) -> None:
        """The design below has passed already for the choices without the first stage."""
        for choice in (choice for choice in choices(len(stages)) if choice[0] == 0):
            certificate = certify([stages[at] for at in choice])
            object.__setattr__(self, "pole_radius", certificate.pole_radius)
            if certificate.stable:
                continue
            if len(choice) == 1:
                raise UnstableDesignError(
                    "the closed loop is unstable: it has a pole of magnitude "
                    f"{self.pole_radius:.6g}"
                )
            names = " and ".join(self.actuators.stage_names[at] for at in choice)
            raise UnstableDesignError(f"the stages {names} are stable alone, but not together")
