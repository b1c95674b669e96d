"""A design on a plant: its proof, its arrays' figures, and those of all its stages together."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import UnstableDesignError
from symfb.plant import Plant
from symfb.stability import Certificate
from symfb.stage import Stage
from tuning import words
from tuning.analysis.array import PEAK_DB, ArrayAnalysis
from tuning.analysis.beam import BeamAnalysis
from tuning.analysis.coupling import BothPlanes
from tuning.analysis.figures import Analysed, Figures, figure
from tuning.analysis.frequency_response import FrequencyResponse
from tuning.analysis.linalg import sharing
from tuning.analysis.noise import apparent_noise
from tuning.analysis.performance import GONE
from tuning.analysis.sweep import Highest
from tuning.plants import Matrices, difference, plant_of

_ROUNDING = 1e-14

# These are a stage's settings in the JSON's `stages`, and then its figures.
_LOOP_KEYS = ("sample_hz", "actuator_hz", "bandwidth_hz", "delay", "leak", "washout_hz")
_ARRAY_KEYS = (
    *("source", "method", "symmetry", "rank", "coefficients", "dense_coefficients"),
    *("gain_margin_db", "phase_margin_deg", "loss_db", "peak_db"),
)
_PROOF_KEYS = (
    *("source", "stable", "pole_radius", "unstable_poles", "doubling_seconds", "choices"),
    *("difference", "absent_bpms", "absent_correctors", "notes"),
)
_STABLE_KEYS = (
    *("gain_margin_db", "phase_margin_deg", "loss_db", "peak_db", "peak_hz"),
    *("plane_peak_db", "static_rejection_db", "magnet_rejection_db"),
)
_WHOLE_KEYS = (
    *("peak_db", "peak_hz", "cost_db", "cost_hz", "cost_above_hz"),
    *("static_rejection_db", "magnet_rejection_db", "choices"),
)


def summarise(design: Design, *, all_figures: bool = False) -> Figures:
    """Return the figures that `symfb tune` prints. With stages, most are the first array's alone.

    Args:
        design: Any design.
        all_figures: Whether even a very large ring gets the costly figures.
    """
    with sharing():
        return Analysis(design, all_figures=all_figures).summary()


def check(
    design: Design, matrix: Matrices | Plant | None = None, other_plane: Design | None = None
) -> Figures:
    """Return the exact stability test's result on another ring, and the main figures there.

    Args:
        design: Any design.
        matrix: A response matrix, whose devices are matched by name, or with stages a list of them.
            For other correctors too, give the `Plant` that `tuning.plant_of` makes.
        other_plane: Where the matrix has cross-plane blocks, both planes are tested together, with
            this design or else with a dense one.

    Raises:
        InputError: The matrix does not fit the design.
    """
    with sharing():
        return Analysis(design, plant_of(design, matrix), other_plane).checked()


class StageCurves(NamedTuple):
    """In dB, for random kicks in the first array. `shares` are each stage's part in the answer."""

    worst_db: Floats
    kicks_db: Floats
    shares: Floats


class Analysis(Analysed):
    """Each figure is worked out when it is first asked for. Most need `is_stable_alone`.

    Args:
        design: Any design.
        plant: The ring that it runs on, if that is not its own.
        other_plane: The other plane's design, where the plant couples the planes.
        all_figures: Whether even a very large ring gets the costly figures.
    """

    def __init__(
        self,
        design: Design,
        plant: Plant | None = None,
        other_plane: Design | None = None,
        *,
        all_figures: bool = False,
    ) -> None:
        self.design = design
        self.plant = plant or Plant.of(design.stages)
        self.has_stages = len(design.stages) > 1
        self._other_plane = other_plane.stages if other_plane else None
        self._all_figures = all_figures
        self._changed = self.plant.changed(design.stages)

    def summary(self) -> Figures:
        """Return the figures of `symfb tune`."""
        own = self.figures(("pole_radius", "coefficients", "dense_coefficients", "stages", "beam"))
        return Figures(self.arrays[0].figures() | own | {"stable": self.is_stable_alone})

    def checked(self) -> Figures:
        """Return the figures of `symfb check`. An unstable loop has NaN for those that it lacks."""
        figures = Figures(dict.fromkeys(_STABLE_KEYS, math.nan), coupling=None, beam=None)
        if self.is_stable_alone:
            figures.update(self.figures((*_STABLE_KEYS, "coupling", "beam")))
        return Figures(self.figures(_PROOF_KEYS) | figures)

    def whole(self) -> Figures:
        """Return the figures of all stages together."""
        return self.figures(_WHOLE_KEYS)

    def require_stable(self) -> "Analysis":
        """Return the analysis, or raise `UnstableDesignError` unless it `is_stable_alone`."""
        if not self.is_stable_alone:
            raise UnstableDesignError(self.instability)
        return self

    @figure()
    def source(self) -> str:
        return self.plant.source

    @figure()
    def stable(self) -> bool:
        return self.is_stable_alone and (not self.both_planes or self.both_planes.stable)

    @figure()
    def pole_radius(self) -> float:
        return max(one.pole_radius for one in self.certificates.values())

    @figure()
    def unstable_poles(self) -> int:
        return max(one.unstable_poles for one in self.certificates.values())

    @figure()
    def doubling_seconds(self) -> float:
        """Only the poles of one array with the correctors as modelled are known."""
        if self.is_stable_alone or self.has_stages or any(self.plant.dynamics):
            return math.nan
        growth = math.log2(max(self.pole_radius, 1)) * self.design.loop.sample_hz
        return 1 / growth if growth else math.inf

    @figure()
    def choices(self) -> list[Figures]:
        certificates = self.certificates.items() if self.has_stages else ()
        return [Figures(stages=list(names), stable=one.stable) for names, one in certificates]

    @figure()
    def difference(self) -> float:
        stages, responses = self.design.stages, self.plant.responses
        return max((difference(responses[at], stages[at]) for at in self._changed), default=0.0)

    @figure()
    def absent_bpms(self) -> list[int]:
        is_used = self.design.gain.bpms.factors > 0
        return list(map(int, np.flatnonzero(self.plant.absent_bpms & is_used)))

    @figure()
    def absent_correctors(self) -> list[int]:
        """By their places among all actuators."""
        is_used = self.design.actuators.used
        return list(map(int, np.flatnonzero(self.plant.absent_correctors & is_used)))

    @figure()
    def notes(self) -> tuple[str, ...]:
        if not self.is_stable_alone:
            return (*self.plant.notes, *self._noise_as_the_cause())
        notes = [*self.plant.notes, *self.coupling_notes]
        if self.grade("peak_db") == "poor":
            notes.append(
                f"warning: on {self.source} it is stable, but amplifies some disturbances "
                f"{self.peak.value:.1f} times, {words.where(self.peak.hz)}"
            )
        return tuple(notes)

    @figure()
    def beam(self) -> Figures | None:
        return self.motion.figures() if self.motion else None

    @figure()
    def coupling(self) -> Figures | None:
        return self.both_planes.figures() if self.both_planes else None

    @figure(
        "Cost",
        "Coefficients",
        lambda it: words.saving_text(it.coefficients, it.dense_coefficients),
    )
    def coefficients(self) -> int:
        return self.design.coefficients

    @figure()
    def dense_coefficients(self) -> int:
        return sum(stage.response.matrix.size for stage in self.design.stages)

    @figure(
        "Performance",
        "Sensitivity peak",
        lambda it: words.level_text(it.peak_db, it.peak_hz),
        limits=PEAK_DB,
    )
    def peak_db(self) -> float:
        return self.peak.db

    @figure()
    def peak_hz(self) -> float:
        return self.peak.hz

    @figure()
    def plane_peak_db(self) -> float:
        return self.plane_peak.db

    @figure(
        "Performance",
        "Against the dense first array alone",
        lambda it: f"{words.level_text(it.cost_db, it.cost_hz)}, above {it.cost_above_hz:.2g} Hz",
    )
    def cost_db(self) -> float:
        return self._cost.db

    @figure()
    def cost_hz(self) -> float:
        return self._cost.hz

    @figure()
    def cost_above_hz(self) -> float:
        """The first array's gain is highest here. Below, it hands down on purpose."""
        return math.sqrt(self.design.loop.washout_hz * self.design.loop.bandwidth_hz)

    @figure(
        "Performance",
        "Static rejection",
        lambda it: f"{it.magnet_rejection_db:z.0f} dB for {it.arrays[-1].magnet_name}",
    )
    def magnet_rejection_db(self) -> float:
        magnets = self._magnets(len(self.design.arrays) - 1)
        response = self.frequency_response
        return (
            response.static_rejection_db(magnets[1][response.joined.bpms]) if magnets else math.nan
        )

    @figure("Performance", "Best static rejection", "{:z.0f} dB, for kicks at the slowest array")
    def static_rejection_db(self) -> float:
        if not self.has_stages:
            return self.arrays[0].static_rejection_db
        joined = self.frequency_response.joined
        slowest = joined.stage_of == len(self.design.arrays) - 1
        return self.frequency_response.static_rejection_db(joined.response[:, slowest])

    @figure()
    def gain_margin_db(self) -> float:
        return min((one.gain_margin_db for one in self._changed_arrays), default=math.nan)

    @figure()
    def phase_margin_deg(self) -> float:
        return min((one.phase_margin_deg for one in self._changed_arrays), default=math.nan)

    @figure()
    def loss_db(self) -> float:
        return max((one.loss_db for one in self._changed_arrays), default=math.nan)

    @figure()
    def stages(self) -> list[Figures]:
        design = self.design
        return [
            Figures(
                name=design.actuators.stage_names[at],
                actuators=stage.response.correctors,
                **{key: getattr(stage.loop, key) for key in _LOOP_KEYS},
                **self.alone[at].figures(_ARRAY_KEYS),
                cross_coefficients=design.cross_coefficients[at],
            )
            for at, stage in enumerate(design.stages)
        ]

    # What the figures are made from.

    @cached_property
    def certificates(self) -> dict[tuple[str, ...], Certificate]:
        """The exact test of each choice of stages, by their names. The whole comes last."""
        return self.design.certificates(self.plant)

    @property
    def is_stable_alone(self) -> bool:
        """Whether every choice of stages is stable, with the other plane's loop open."""
        return all(one.stable for one in self.certificates.values())

    @property
    def instability(self) -> str:
        """Say how the loop is unstable."""
        if self.is_stable_alone and self.both_planes:
            return f"on {self.source}, {self.both_planes.text}"
        start = f"the loop is unstable on {self.source}"
        if self.has_stages:
            unstable = (" and ".join(one.stages) for one in self.choices if not one.stable)
            return f"{start}, with these stages closed: {'; or '.join(unstable)}"
        if math.isnan(seconds := self.doubling_seconds):
            return f"{start}, with {words.counted(self.unstable_poles, 'unstable pole')}"
        if math.isinf(seconds):
            return f"{start}: an error never decays"
        return f"{start}: an error doubles every {words.duration(seconds)}"

    @cached_property
    def alone(self) -> list[ArrayAnalysis]:
        """Each stage, closed alone on the plant."""
        other_plane = None if self.has_stages else self._other_plane
        return [
            ArrayAnalysis(
                self._moved(at), self._magnets(at), other_plane, all_figures=self._all_figures
            )
            for at in range(len(self.design.stages))
        ]

    @property
    def arrays(self) -> list[ArrayAnalysis]:
        """The same without the RF."""
        return self.alone[: len(self.design.arrays)]

    @cached_property
    def frequency_response(self) -> FrequencyResponse:
        return FrequencyResponse.of(self.design.stages, self.plant)

    @cached_property
    def motion(self) -> BeamAnalysis | None:
        """What all stages make of the recorded beam, or None if the design has no spectrum."""
        first = self.design.stages[0]
        if first.spectrum is None:
            return None
        return BeamAnalysis(first, first.spectrum, self.frequency_response)

    @cached_property
    def both_planes(self) -> BothPlanes | None:
        if not self.has_stages:
            return self.arrays[0].both_planes
        return BothPlanes.of(self.design.stages, self.plant, self._other_plane)

    @property
    def coupling_notes(self) -> list[str]:
        if self.both_planes:
            return self.both_planes.notes
        lack = f"{self.source or 'the design'} has no cross-plane blocks, so coupling is not tested"
        return [lack] if self._other_plane else []

    @cached_property
    def plane_peak(self) -> Highest:
        """The sensitivity's peak, with the other plane's loop open."""
        return self.frequency_response.peak() if self.has_stages else self.arrays[0].plane_peak

    @property
    def peak(self) -> Highest:
        """The sensitivity's peak, of both planes together where the plant couples them."""
        planes = self.both_planes
        return planes.peak if planes and planes.stable else self.plane_peak

    @cached_property
    def curves(self) -> StageCurves:
        """Of all stages together, at the frequencies of `frequency_response`."""
        return _curves(self.frequency_response, self.frequency_response.hz)

    @cached_property
    def dense_curves(self) -> StageCurves:
        """The same for the first array alone, with the dense gain."""
        dense = FrequencyResponse.of([self.arrays[0].dense_stage])
        return _curves(dense, self.frequency_response.hz)

    @cached_property
    def _cost(self) -> Highest:
        own, dense = (10 ** (one.kicks_db / 20) for one in (self.curves, self.dense_curves))
        hz = self.frequency_response.hz
        worse = own / np.maximum(dense, GONE)
        at = np.where(hz >= self.cost_above_hz, worse, 0).argmax()
        return Highest(float(worse[at]), float(hz[at]))

    @property
    def _changed_arrays(self) -> Sequence[ArrayAnalysis]:
        """Those that the plant changes, or all on the design's own ring."""
        return [
            one for at, one in enumerate(self.arrays) if at in self._changed or not self._changed
        ]

    def _moved(self, at: int) -> Stage:
        """Return a stage alone, with the plant for its own ring."""
        stage, response = self.design.stages[at].alone, self.plant.responses[at]
        if at not in self._changed and not self.absent_bpms:
            return stage
        span = self.design.actuators.spans[at]
        absent = np.flatnonzero(self.plant.absent_correctors[span])
        stage = replace(
            stage,
            gain=stage.gain.without(self.absent_bpms, absent),
            dynamics=self.plant.dynamics[at],
        )
        if response is stage.response:
            return stage
        # What tuning said of other rings, and of the noise, does not hold for this one.
        own = stage.response.source or "another matrix"
        note = f"tuned for {own}, which differs by {difference(response, stage):.1%}"
        return replace(
            stage,
            response=replace(response, noise=0.0),
            notes=(note, *response.notes, *self.plant.notes),
            measured=None,
            also={},
            other_eigenvalues=None,
        )

    def _magnets(self, at: int) -> tuple[str, Floats] | None:
        """Return the name of magnets that are not this array's, and their kicks' orbits."""
        design = self.design
        for response in self.plant.responses:
            if response.magnets is not None:
                return "moving quadrupoles", response.magnets
        others = [index for index in range(len(design.arrays)) if index != at]
        if not others:
            return None
        is_other = np.isin(design.actuators.each(range(len(design.stages))), others)
        names = " and ".join(design.actuators.stage_names[index] for index in others)
        orbits = self.plant.matrix[:, is_other & design.actuators.used]
        return f"kicks at the {names} correctors", orbits

    def _noise_as_the_cause(self) -> list[str]:
        if self.has_stages or self.plant.responses[0] is self.design.response:
            return []
        stage, response = self.design.stages[0], self.plant.responses[0]
        noise = response.noise or apparent_noise(np.nan_to_num(stage.in_use(response.matrix)))
        bearable = ArrayAnalysis(stage).bearable_noise
        if not noise > bearable:
            return []
        return [
            f"{response.source} has a noise of about {noise:.2g} in each entry, and the design "
            f"bears {bearable:.2g}: the ring itself may be stable, for noise alone can do this"
        ]


def _curves(response: FrequencyResponse, hz: Floats) -> StageCurves:
    ring, stage_of = response.joined.response, response.joined.stage_of
    kicks = ring[:, stage_of == 0]
    rows = []
    for frequency in hz:
        fields = response.fields(frequency, kicks)
        # Which stage holds the answer shows in the orbit that its fields make.
        orbits = [ring[:, stage_of == at] @ fields[stage_of == at] for at in np.unique(stage_of)]
        sizes = np.array([np.linalg.norm(one) for one in (kicks + sum(orbits), *orbits)])
        rows.append([response.worst(frequency, is_rough=True), *sizes / np.linalg.norm(kicks)])
    table = np.array(rows).T
    worst_db, kicks_db = 20 * np.log10(table[:2] + _ROUNDING)
    return StageCurves(worst_db, kicks_db, table[2:])
