"""What a design's matrix says of an orbit: what the kicks make, and what looks like beam.

R u would cost the core as much as a dense gain. So it multiplies only the fields that have changed,
after the answer has gone, and keeps R in 16 bits to spare the cache. A large ring spreads that work
over some frames, fewer than a kick takes to show. Only changes of the model's orbit matter, so it
starts anywhere.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np

from ioc.clock import Clock
from ioc.devices import Mask, in_use
from ioc.realtime.fields import advance_fields, filter_numbers
from ioc.realtime.layout import Values, bpm_at, corrector_at
from symfb.arrays import Floats
from symfb.design import Design
from symfb.native.language import Record, compiled, numbers, reals, summing
from symfb.native.memory import Memory, record

MODEL = record(
    reals="negligible  # A change of a field waits until its orbit is larger than this.",
    words="""
    columns peaks weights  # the addresses of Rᵀ, of its rows' largest entries, and of W
    rows  # the length of a row of Rᵀ, with its padding
    counter  # of the frame that the model is ready for
    partial  # the address of the part of R Δu that is summed so far
    frames  # over how many frames one product is spread
    next_corrector  # how far that product has come
    """,
)

_ENTRIES_A_SECOND = 2e8  # of R, which take a few hundredths of a processor
_NEGLIGIBLE = 1e-3  # of the jump limit
_ROWS_AT_ONCE = 64
_FULL_SCALE = 2**15 - 1  # stands for the largest entry of each column
_MOST_MISSED = 256  # frames that the fields are taken through at once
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
        weighted_matrix: W R.
        roots: The square roots of W's diagonal, with 1 for its zeros.
        kick_roots: The same of Rᵀ W R.
        column_squares: Each of R's columns' sum of squares, over the BPMs in use.
        row_sizes: The norms of W's rows, with 1 for its zeros.
    """

    def __init__(self, design: Design) -> None:
        self.matrix = np.nan_to_num(design.actuators.response.matrix, nan=0, posinf=0, neginf=0)
        rows, count = self.matrix.shape
        self.peaks = np.abs(self.matrix).max(axis=0)
        self.columns = Memory().zeros((count, padded_rows(rows)), np.int16)
        shares = self.matrix / np.where(self.peaks > 0, self.peaks, 1)
        self.columns[:, :rows] = np.rint(_FULL_SCALE * shares.T)
        self.filters: dict[Clock, Floats] = {}  # The core has their addresses.
        self.known = bool(self.matrix.any())
        self.millimetre = design.response.millimetre
        self.used = bpms = in_use(design.gain.bpms)
        matrices = [stage.in_use(stage.response.matrix) for stage in design.arrays]
        self.arrays = [(matrix, float(np.linalg.norm(matrix, 2))) for matrix in matrices]
        self.weights = np.zeros((len(bpms), len(bpms)))
        # The arrays' units may differ, so each is scaled to a largest singular value of 1.
        self._scales = np.zeros(design.actuators.count)
        for span, (_, largest) in zip(design.actuators.spans, self.arrays, strict=False):
            self._scales[span] = design.actuators.used[span] / (largest or 1)
        self._floor = 1.0
        if self.known:
            response = self.matrix[bpms] * self._scales
            powers, modes = np.linalg.eigh(response @ response.T)
            share = max(design.slowest_array.regularisation, _LEAST_REGULARISATION)
            self._floor = floor = share**2 * powers[-1]
            self.weights[np.ix_(bpms, bpms)] = (modes * (floor / (powers + floor))) @ modes.T
        self.weighted_matrix = self.weights @ self.matrix
        self.roots = _roots(self.weights.diagonal())
        self.kick_roots = _roots(np.sum(self.matrix * self.weighted_matrix, axis=0))
        self.column_squares = np.square(self.matrix[bpms]).sum(axis=0)
        self.row_sizes = _roots(np.square(self.weights).sum(axis=1))

    def implied(self, orbit: Floats, known: Mask) -> tuple[Floats, Floats]:
        """The orbit that the `known` BPMs imply at the others, and its standard deviation there."""
        response = self.matrix * self._scales
        covariance = response @ response.T + self._floor * np.eye(len(orbit))
        solved = np.linalg.solve(
            covariance[np.ix_(known, known)], np.c_[orbit[known], covariance[known]]
        )
        size = orbit[known] @ solved[:, 0] / max(known.sum(), 1)
        variances = covariance.diagonal() - np.sum(covariance[known] * solved[:, 1:], axis=0)
        return covariance[:, known] @ solved[:, 0], np.sqrt(size * variances.clip(0))

    def odd_one_out(self, weighted: Floats) -> int | None:
        """The BPM that fits worst into an orbit, if it stands out. `weighted` is W times that."""
        roots = self.roots
        misfits = np.abs(weighted) / roots
        index = int(misfits.argmax())
        rest = weighted - self.weights[index] * weighted[index] / roots[index] ** 2
        others = np.delete(np.abs(rest) / roots, [index, *np.flatnonzero(~self.used)])
        return index if others.size and misfits[index] > _STANDS_OUT * np.median(others) else None


def padded_rows(bpms: int) -> int:
    """Whole vectors fill a column of R of this length. A remainder would double the time."""
    return bpms + -bpms % _ROWS_AT_ONCE


def _roots(squares: Floats) -> Floats:
    return np.sqrt(np.where(squares > 0, squares, 1))


def orbit_model(design: Design) -> OrbitModel:
    """The design's model. The first call is slow, so keep it off the supervisor's thread."""
    if design not in _models:
        _models[design] = OrbitModel(design)
    return _models[design]


def model_fields(design: Design, clock: Clock, jump_limit: float) -> tuple[Values, Values]:
    """What depends on the design: in the model's record, and in that of the correctors' fields."""
    model = orbit_model(design)
    entries = model.matrix.size * design.loop.sample_hz
    # A product that is spread comes late, so the fields run ahead, by some of their delay.
    shortest_delay = int(np.min(design.stages[0].actuator.delay))
    most_frames = shortest_delay // 2 + 1 if clock.set_by_the_ring else 1
    frames = min(math.ceil(entries / _ENTRIES_A_SECOND), most_frames)
    numbers = model.filters.setdefault(clock, filter_numbers(design, clock, 2 * (frames - 1)))
    sections = max(len(stage.actuator.sections) for stage in design.stages)
    own = {
        "columns": model.columns.ctypes.data,
        "rows": model.columns.shape[1],
        "peaks": model.peaks.ctypes.data,
        "weights": model.weights.ctypes.data,
        "frames": frames,
        "negligible": _NEGLIGIBLE * jump_limit,
    }
    rows = max(stage.loop.whole_delay for stage in design.stages) + 2
    return own, {"numbers": numbers.ctypes.data, "section_count": sections, "line_rows": rows}


@compiled
def advance_model(core: Record) -> None:
    """Go on to the next frame, and do that frame's share of the product."""
    advance_fields(core)
    if core.model.next_corrector == core.corrector_count:
        _take_fields(core)
    _multiply(core, -(-core.corrector_count // core.model.frames))
    core.model.counter = core.frame.counter + 1


@compiled
def catch_up(core: Record) -> None:
    """Bring each BPM's `model` up to the latest frame, unless the last write has done so."""
    missed = core.frame.counter - core.model.counter
    if missed:
        for _ in range(min(missed, _MOST_MISSED) - 1):
            advance_fields(core)
        advance_model(core)
        core.model.counter = core.frame.counter


@compiled
def _take_fields(core: Record) -> None:
    """Start a product for the fields' changes."""
    correctors, peaks = core.correctors, reals(core.model.peaks, core.corrector_count)
    negligible = core.model.negligible
    for index in range(core.corrector_count):
        corrector = corrector_at(correctors, index)
        change = corrector.field - corrector.modelled
        corrector.unmodelled = change = change if abs(change) * peaks[index] > negligible else 0.0
        corrector.modelled += change
    core.model.next_corrector = 0


@summing
def _multiply(core: Record, correctors: int) -> None:
    """Add so many more columns to the product. Once it is whole, add it to the model's orbit."""
    model, rows = core.model, core.model.rows
    first = model.next_corrector
    table, columns = core.correctors, model.columns
    peaks = reals(model.peaks, core.corrector_count)
    partial = numbers(model.partial, rows, np.float32)
    model.next_corrector = min(first + correctors, core.corrector_count)
    for index in range(first, model.next_corrector):
        change = np.float32(corrector_at(table, index).unmodelled * peaks[index] / _FULL_SCALE)
        if change != 0:
            column = numbers(columns + 2 * index * rows, rows, np.int16)
            for row in range(rows):
                partial[row] += change * np.float32(column[row])
    if model.next_corrector == core.corrector_count:
        bpms = core.bpms
        for row in range(core.bpm_count):
            bpm_at(bpms, row).model += partial[row]
            partial[row] = 0
