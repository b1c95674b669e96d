"""A certified controller design: the only thing that passes from tuning to the loop."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Complexes, Floats, read_only
from symfb.design_file import read_stages, write_stages
from symfb.errors import InputError, UnstableDesignError
from symfb.files import PathLike, reading, writing
from symfb.gain import Gain
from symfb.loop import MAX_DELAY, Loop, checked_delay
from symfb.plant import Plant
from symfb.response import Response
from symfb.stability import Certificate, certify, certify_modes, choices
from symfb.stage import Stage, check_follows, period
from symfb.symmetry import Symmetry

_ARRAY_NAMES = ((), ("correctors",), ("fast", "slow"), ("fast", "middle", "slow"))
MAX_ARRAYS = len(_ARRAY_NAMES) - 1

_LONGEST_REAL_DELAY = 4 * MAX_DELAY


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A feedback for one plane: its stages, from the fastest array of correctors to the RF.

    Making a design runs the exact stability test, for every choice of stages that an operator can
    close. So an unstable design cannot exist, whether it comes from tuning, a file or `replacing`.
    Most designs have one stage, so `response`, `gain`, `loop` and the like are the first stage's.

    Args:
        stages: At most three arrays of correctors, and then at most one RF stage.
        _stable_together: Only for the very stages of a design that another process has just made.
            Each stage is tested again, but not their interplay, which can take seconds.

    Raises:
        InputError: The stages do not fit together.
        UnstableDesignError: The closed loop is unstable.
    """

    stages: tuple[Stage, ...]
    pole_radius: float = field(init=False, default=math.nan)
    """The magnitude of the slowest closed-loop pole."""
    _: KW_ONLY
    _stable_together: InitVar[bool] = False

    def __post_init__(self, _stable_together: bool) -> None:
        object.__setattr__(self, "stages", tuple(self.stages))
        self._check_order()
        if _stable_together:
            object.__setattr__(self, "_own_certificates", self._certificates_of_each_stage())
        if not self.is_unmeasured:
            self._certify()

    @classmethod
    def of(cls, response: Response, gain: Gain, loop: Loop, **fields: Any) -> "Design":
        """A design of one stage. The arguments are those of `Stage`."""
        return cls((Stage(response, gain, loop, **fields),))

    def replacing(self, **fields: Any) -> "Design":
        """The design with other fields in its first stage. It is tested again."""
        return Design((replace(self.stages[0], **fields), *self.stages[1:]))

    def with_rf(self, rf: Stage | None) -> "Design":
        """The same arrays with this RF stage beneath them, or with none."""
        if rf is self.rf:
            return self
        return Design((*self.arrays, rf) if rf else self.arrays)

    @property
    def arrays(self) -> tuple[Stage, ...]:
        """The stages that are arrays of correctors, which is all but the RF."""
        return self.stages[:-1] if self.rf else self.stages

    @property
    def rf(self) -> Stage | None:
        return self.stages[-1] if self.stages[-1].is_rf else None

    @property
    def slowest_array(self) -> Stage:
        """The array that holds the static kicks."""
        return self.arrays[-1]

    @property
    def slowest_span(self) -> slice:
        """The place of the slowest array's correctors among the `actuators`."""
        return self.actuators.spans[len(self.arrays) - 1]

    @cached_property
    def actuators(self) -> "Actuators":
        """The actuators of all stages, in the order of a controller's kicks."""
        return Actuators(self.stages)

    @property
    def is_unmeasured(self) -> bool:
        """Whether it only names the devices, for an IOC that has yet to measure the ring."""
        return self.stages[0].is_unmeasured

    @property
    def coefficients(self) -> int:
        """The number of independent reals in the gains of all stages, and in their cross terms."""
        return sum(stage.gain.coefficients for stage in self.stages) + sum(self.cross_coefficients)

    @property
    def cross_coefficients(self) -> tuple[int, ...]:
        """For each stage, the reals that it takes to hide its kicks from the slower stages."""

        def count(stage: Stage) -> int:
            for_arrays = stage.effect.coefficients if stage.effect else 0
            for_rf = len(stage.gain.correctors.used) if self.rf and not stage.is_rf else 0
            return for_arrays + for_rf

        return tuple(map(count, self.stages))

    @property
    def response(self) -> Response:
        return self.stages[0].response

    @property
    def gain(self) -> Gain:
        return self.stages[0].gain

    @property
    def loop(self) -> Loop:
        return self.stages[0].loop

    @property
    def symmetry(self) -> Symmetry:
        return self.stages[0].gain.symmetry

    @property
    def method(self) -> str:
        return self.stages[0].method

    @property
    def regularisation(self) -> float:
        return self.stages[0].regularisation

    @property
    def modes(self) -> int | None:
        return self.stages[0].modes

    @property
    def notes(self) -> tuple[str, ...]:
        return self.stages[0].notes

    @property
    def report(self) -> Mapping[str, Any]:
        return self.stages[0].report

    @property
    def eigenvalues(self) -> Complexes:
        return self.stages[0].eigenvalues

    def gain_matrix(self) -> Floats:
        """The first stage's dense K, correctors × BPMs, in the response's order and units."""
        return self.gain.matrix()

    def is_stable_with(self, *real_delays: float) -> bool:
        """Whether every choice of stages is stable on a ring with other delays.

        Args:
            real_delays: The delay of each stage in its own frames, from the fastest. Further stages
                keep the delays that they were designed for.
        """
        delays = [checked_delay(delay, _LONGEST_REAL_DELAY) for delay in real_delays]
        first = self.stages[0]
        if delays and len(self.stages) == 1 and not first.dynamics:  # Its eigenvalues decide.
            return certify_modes(first.eigenvalues, first.loop, delays[0]).stable
        later = [
            delay - stage.loop.delay for delay, stage in zip(delays, self.stages, strict=False)
        ]
        later += [0] * (len(self.stages) - len(later))
        plant = Plant.of(self.stages).delayed(self.stages, later)
        return all(one.stable for one in self.certificates(plant).values())

    def certificates(self, plant: Plant | None = None) -> dict[tuple[str, ...], Certificate]:
        """The exact test on a ring, for each choice of stages by their names. The whole is last."""
        if plant is None or not plant.changed(self.stages):
            return self._own_certificates
        return self._certificates_on(plant)

    def to_control(self) -> Any:
        """The controller as a discrete python-control system, from orbit errors to kicks.

        It has the minus sign of the feedback, so close the loop with `sign=1`. It leaves out the
        limits, and needs the package `control`.

        Raises:
            InputError: The stages have different rates, which no such system can hold.
        """
        from symfb.state_space import controller_system

        return controller_system(self.stages)

    def save(self, path: PathLike) -> None:
        """Write the design atomically, under exactly this name."""
        with writing(path) as file:
            self.write(file)

    def write(self, file: BinaryIO) -> None:
        """As `save`, into a file that is open for writing bytes."""
        write_stages(self.stages, file)

    @classmethod
    def load(cls, path: PathLike) -> "Design":
        """Read a design of any release, and test its stability again.

        Raises:
            InputError: The file is no design, is damaged, or holds an unstable loop.
        """
        with reading(path) as file:
            return cls.read(file)

    @classmethod
    def read(cls, file: BinaryIO) -> "Design":
        """As `load`, from a file that is open for reading bytes."""
        stages = read_stages(file)
        if stages[0].is_unmeasured:
            raise InputError("the design's response matrix holds only zeros")
        try:
            return cls(stages)
        except UnstableDesignError as error:
            raise InputError(f"the design cannot be used: {error}") from error

    def __repr__(self) -> str:
        named = zip(self.actuators.stage_names, self.stages, strict=True)
        plane = f" for the {self.response.plane} plane" if self.response.plane else ""
        head = f"Design{plane}, with {self.coefficients:,} coefficients"
        return "\n  ".join([head, *(f"{name}: {stage!r}" for name, stage in named)])

    def _check_order(self) -> None:
        if not self.stages or self.stages[0].is_rf:
            raise InputError("a design begins with an array of correctors")
        if len(self.arrays) > MAX_ARRAYS:
            raise InputError(f"a design has at most {MAX_ARRAYS} arrays of correctors")
        for faster, slower in pairwise(self.stages):
            check_follows(slower, faster)
        for stage in self.stages[: len(self.arrays) - 1]:
            if not stage.effect:
                raise InputError("an array over another needs an effect: see `Stage.over`")
        for stage in self.stages[len(self.arrays) - 1 :]:
            if stage.effect or stage.loop.washout_hz:
                raise InputError("only an array over another has an effect and a washout")

    @cached_property
    def _own_certificates(self) -> dict[tuple[str, ...], Certificate]:
        return self._certificates_on(Plant.of(self.stages))

    def _certificates_on(self, plant: Plant) -> dict[tuple[str, ...], Certificate]:
        return {
            tuple(self.actuators.stage_names[at] for at in choice): certify(
                [self.stages[at] for at in choice], plant.for_stages(choice)
            )
            for choice in choices(len(self.stages))
        }

    def _certificates_of_each_stage(self) -> dict[tuple[str, ...], Certificate]:
        alone = [certify([stage]) for stage in self.stages]
        return {
            tuple(self.actuators.stage_names[at] for at in choice): Certificate(
                max(alone[at].pole_radius for at in choice),
                sum(alone[at].unstable_poles for at in choice),
            )
            for choice in choices(len(self.stages))
        }

    def _certify(self) -> None:
        for names, certificate in self.certificates().items():
            object.__setattr__(self, "pole_radius", certificate.pole_radius)
            if certificate.stable:
                continue
            if len(names) > 1:
                together = " and ".join(names)
                raise UnstableDesignError(
                    f"the stages {together} are stable alone, but not together"
                )
            cause = f"it has a pole of magnitude {self.pole_radius:.6g}"
            if self.pole_radius < 1 and any(stage.dynamics for stage in self.stages):
                cause = "the correctors' measured responses are too far from their model"
            raise UnstableDesignError(f"the closed loop is unstable: {cause}")


class Actuators:
    """The actuators of all stages as one list: each array in its file's order, and the RF last.

    Attributes:
        count: How many there are.
        correctors: How many there are without the RF.
        spans: Each stage's place in the list.
        periods: For each stage, the frames from one of its steps to the next.
        stage_names: For each stage, `correctors`, `fast`, `middle`, `slow` or `rf`.
    """

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._stages = stages
        ends = list(accumulate((stage.response.correctors for stage in stages), initial=0))
        arrays = sum(not stage.is_rf for stage in stages)
        self.count = ends[-1]
        self.correctors = ends[arrays]
        self.spans = tuple(slice(*pair) for pair in pairwise(ends))
        self.periods = tuple(period(stage.loop, stages[0].loop) for stage in stages)
        self.stage_names = (*_ARRAY_NAMES[arrays], *["rf"] * (len(stages) - arrays))

    def each(self, for_each_stage: object) -> NDArray[Any]:
        """Repeat each stage's value for each of its actuators. One value stands for all stages."""
        counts = [span.stop - span.start for span in self.spans]
        return np.repeat(np.broadcast_to(np.asarray(for_each_stage), len(counts)), counts)

    @cached_property
    def used(self) -> NDArray[np.bool_]:
        """False for each actuator that the design sets aside."""
        return read_only(np.concatenate([one.gain.correctors.factors > 0 for one in self._stages]))

    def gain_matrix(self) -> Floats:
        """Each stage's K, one below the other."""
        return np.vstack([stage.gain.matrix() for stage in self._stages])

    @cached_property
    def response(self) -> Response:
        """All stages' matrices side by side. It is labelled with the first one's kick unit."""
        first = self._stages[0].response
        if len(self._stages) == 1:
            return first
        names: list[str] = []
        for stage, name in zip(self._stages, self.stage_names, strict=True):
            own = range(stage.response.correctors)
            made_up = ["" if name == "correctors" else f"({name} {index})" for index in own]
            names += ["RF"] if stage.is_rf else stage.response.corrector_names or made_up
        return Response(
            np.hstack([stage.response.matrix for stage in self._stages]),
            first.plane,
            first.source,
            first.orbit_unit,
            first.kick_unit,
            first.bpm_names,
            tuple(names),
        )
