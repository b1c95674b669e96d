"""What a design's matrix says of an orbit: what the kicks make, and what looks like beam.

R u would cost the core as much as a dense gain. So it multiplies only the kicks that have changed,
in single precision, after the answer has gone. A large ring spreads that work over some frames,
fewer than a kick takes to show. Only changes of the model's orbit matter, so it starts anywhere.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np

from ioc.clock import Clock
from ioc.devices import in_use
from ioc.realtime.layout import Values, bpm_at, corrector_at
from symfb.arrays import Floats
from symfb.design import Design
from symfb.native.language import Record, compiled, numbers, reals, summing
from symfb.native.memory import record

MODEL = record(
    words="""
    columns weights  # the addresses of Rᵀ and W
    partial  # the address of the part of R Δu that is summed so far
    frames  # over how many frames one product is spread
    next_corrector  # how far that product has come
    """
)

_ENTRIES_A_SECOND = 2e8  # of R, which take a few hundredths of a processor
_LEAST_REGULARISATION = 0.005
_STANDS_OUT = 7.0  # times the median BPM's misfit, or about five standard deviations

_models: WeakKeyDictionary[Design, "OrbitModel"] = WeakKeyDictionary()


class OrbitModel:
    """Beam motion is taken to be the orbit of random kicks, with a little of anything else.

    Attributes:
        matrix: R for all actuators, with zeros where it is unknown.
        known: Whether the ring has been measured at all.
        arrays: For each array, its matrix and that one's largest singular value.
        weights: The inverse covariance of the motion, W = (R Rᵀ + c² I)⁻¹ times c². It is zero for
            the BPMs that are not in use.
    """

    def __init__(self, design: Design) -> None:
        self.matrix = np.nan_to_num(design.actuators.response.matrix, nan=0, posinf=0, neginf=0)
        self.columns = np.ascontiguousarray(self.matrix.T, np.float32)
        self.known = bool(self.matrix.any())
        self.millimetre = design.response.millimetre
        self._used = bpms = in_use(design.gain.bpms)
        matrices = [stage.in_use(stage.response.matrix) for stage in design.arrays]
        self.arrays = [(matrix, float(np.linalg.norm(matrix, 2))) for matrix in matrices]
        self.weights = np.zeros((len(bpms), len(bpms)))
        if self.known:
            # The arrays' units may differ, so each is scaled to a largest singular value of 1.
            response = np.hstack([matrix[bpms] / (largest or 1) for matrix, largest in self.arrays])
            powers, modes = np.linalg.eigh(response @ response.T)
            share = max(design.slowest_array.regularisation, _LEAST_REGULARISATION)
            floor = share**2 * powers[-1]
            self.weights[np.ix_(bpms, bpms)] = (modes * (floor / (powers + floor))) @ modes.T

    def odd_one_out(self, weighted: Floats) -> tuple[int, Floats | None]:
        """Find the BPM that fits worst into an orbit.

        Args:
            weighted: W times the orbit.

        Returns:
            Its index. If it stands out, also the misfits that the other BPMs have without it, as
            shares of its own.
        """
        roots = np.sqrt(np.where(self._used, self.weights.diagonal(), np.inf))
        misfits = np.abs(weighted) / roots
        index = int(misfits.argmax())
        rest = weighted - self.weights[index] * weighted[index] / roots[index] ** 2
        others = np.delete(np.abs(rest) / roots, [index, *np.flatnonzero(~self._used)])
        stands_out = others.size and misfits[index] > _STANDS_OUT * np.median(others)
        return index, others / misfits[index] if stands_out else None


def orbit_model(design: Design) -> OrbitModel:
    """The design's model. The first call is slow, so keep it off the supervisor's thread."""
    if design not in _models:
        _models[design] = OrbitModel(design)
    return _models[design]


def model_fields(design: Design, clock: Clock) -> Values:
    model = orbit_model(design)
    entries = sum(one.response.matrix.size * one.loop.sample_hz for one in design.stages)
    # A kick waits for up to two products, and must be in the model before the BPMs show it.
    most_frames = (design.loop.delay + 1) // 2 if clock.set_by_the_ring else 1
    return {
        "columns": model.columns.ctypes.data,
        "weights": model.weights.ctypes.data,
        "frames": max(1, min(math.ceil(entries / _ENTRIES_A_SECOND), most_frames)),
    }


@compiled
def advance_model(core: Record) -> None:
    """Do one frame's share of the product."""
    if core.model.next_corrector == core.corrector_count:
        _take_kicks(core)
    _multiply(core, -(-core.corrector_count // core.model.frames))


@compiled
def complete_model(core: Record) -> None:
    """Bring each BPM's `model` up to the latest kicks."""
    _multiply(core, core.corrector_count)
    if _take_kicks(core):
        _multiply(core, core.corrector_count)


@compiled
def restart_model(core: Record) -> None:
    """Take the kicks in place to be in the model already."""
    _take_kicks(core)
    core.model.next_corrector = core.corrector_count
    partial = numbers(core.model.partial, core.bpm_count, np.float32)
    for index in range(core.bpm_count):
        partial[index] = 0


@compiled
def _take_kicks(core: Record) -> bool:
    """Start a product for the kicks' changes. Return whether there are any."""
    correctors, kicks = core.correctors, reals(core.steering.kicks, core.corrector_count)
    changed = 0
    for index in range(core.corrector_count):
        corrector = corrector_at(correctors, index)
        steered, reported = kicks[index], corrector.reported
        kick = steered if corrector.used else reported
        corrector.unmodelled = kick - corrector.modelled
        corrector.modelled = kick
        changed += corrector.unmodelled != 0
    core.model.next_corrector = 0 if changed else core.corrector_count
    return changed > 0


@summing
def _multiply(core: Record, correctors: int) -> None:
    """Add so many more columns to the product. Once it is whole, add it to the model's orbit."""
    model, rows = core.model, core.bpm_count
    first = model.next_corrector
    if first == core.corrector_count:
        return
    table, columns = core.correctors, model.columns
    partial = numbers(model.partial, rows, np.float32)
    model.next_corrector = min(first + correctors, core.corrector_count)
    for index in range(first, model.next_corrector):
        change = np.float32(corrector_at(table, index).unmodelled)
        if change != 0:
            column = numbers(columns + 4 * index * rows, rows, np.float32)
            for row in range(rows):
                partial[row] += change * column[row]
    if model.next_corrector == core.corrector_count:
        bpms = core.bpms
        for row in range(rows):
            bpm_at(bpms, row).model += partial[row]
            partial[row] = 0
