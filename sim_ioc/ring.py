"""One plane of the simulated ring, with no I/O. Its frames are made by `compiled`."""

import math
from collections.abc import Mapping
from dataclasses import astuple, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sim_ioc import layout
from sim_ioc.disturbance import DRAWN_FRAMES, Disturbance
from sim_ioc.faults import MOST_EXTRA_DELAY, NONE, Faults
from sim_ioc.layout import FAST, READBACKS, RF, SETPOINTS, SLOW, Operation
from sim_ioc.settings import ARRAYS, RingSettings
from symfb import checks
from symfb.arrays import Floats, finite_vector, read_only
from symfb.design import Design
from symfb.errors import InputError
from symfb.filters import Filter
from symfb.native.memory import Memory, fill
from symfb.plant import Plant
from symfb.response import Response

_RF_RANGE = 0.01  # of the first frequency
_OPTICS_SECONDS = 0.2
_INJECTION_SECONDS = 0.005
_CIRCUMFERENCE_SECONDS = 1.0
_TIME_CONSTANTS_TO_SETTLE = 40


class Ring:
    """y = R g u + d, with the true, asymmetric R, and each corrector's own dynamics g.

    Setpoints made after frame k first show in frame k + 1 + delay, and are cut at the `limits`.
    Assign to `faults` to break something. Orbits are right to about a millionth.

    Args:
        response: The main array's. If its `rf` is not zero, the RF adds a term whose u is the
            frequency less the one that fits the circumference.
        settings: The rate, the disturbances, and the dynamics that are not given.
        fast: The response of a second array on the same BPMs.
        dynamics: For any of `fast`, `slow` (the main array) and `rf`: its filter g, which may have
            arrays for unequal correctors. Its rate must be the ring's, divided by a whole number.

    Attributes:
        limits: The main array's lowest and highest setpoints.
        record: The plane in the shared memory.
        arrays: Its three arrays there.
    """

    def __init__(
        self,
        response: Response,
        settings: RingSettings | None = None,
        fast: Response | None = None,
        dynamics: Mapping[str, Filter] | None = None,
    ) -> None:
        self.response = response = _known(response)
        self.settings = settings = settings or RingSettings()
        self.fast = fast and _on_the_same_bpms(_known(fast), response)
        disturbance = Disturbance(response, settings)
        self.limits = disturbance.limits

        self._memory = memory = Memory()
        self._tiles = math.ceil(response.bpms / layout.TILE)
        self.record = memory.zeros(1, layout.PLANE)
        self.arrays = memory.zeros(layout.ARRAYS, layout.ARRAY)
        self._address = self.record.ctypes.data
        self._bpm_rows = memory.zeros((layout.BPM_ROWS, response.bpms))
        self._faults = Faults()
        self._shared_faults = memory.zeros(1, layout.FAULTS)
        self._shared_faults[0] = astuple(self._faults)

        filters = {name: _plain_lag(settings, name) for name in ARRAYS}
        for name, given in (dynamics or {}).items():
            filters[checks.one_of("dynamics", name, ARRAYS)] = given
        none = np.zeros((response.bpms, 0))
        rf = none if response.rf is None else response.rf[:, None]
        self._rows = [
            self._lay_out_array(FAST, self.fast.matrix if self.fast else none, filters, 0),
            self._lay_out_array(SLOW, response.matrix, filters, disturbance.static_kicks),
            self._lay_out_array(RF, rf, filters, settings.rf_hz),
        ]
        self._rows[SLOW][[layout.LOW, layout.HIGH]] = self.limits
        self._lay_out_beam(disturbance)
        self._entry = layout.entry()
        self.advance()

    @classmethod
    def of(
        cls, design: Design, settings: RingSettings | None = None, plant: Plant | None = None
    ) -> "Ring":
        """The ring that a design drives, at the design's rate.

        Args:
            design: It may have two arrays, and the RF.
            settings: The disturbances. Its rate and its dynamics give way to the plant's.
            plant: The true matrices and dynamics, by default the design's own. Of a measured
                frequency response, the fit is simulated.
        """
        plant = plant or Plant.of(design.stages)
        names = [name.replace("correctors", "slow") for name in design.actuators.stage_names]
        if not set(names) <= set(ARRAYS):
            raise InputError("the simulated ring has at most two arrays of correctors")
        responses = dict(zip(names, plant.responses, strict=True))
        main = responses["slow"]
        if "rf" in responses:
            main = replace(main, rf=responses["rf"].matrix[:, 0])
        dynamics = {
            name: real.fit if real else stage.actuator
            for name, stage, real in zip(names, design.stages, plant.dynamics, strict=True)
        }
        settings = replace(settings or RingSettings(), sample_hz=design.loop.sample_hz)
        return cls(main, settings, responses.get("fast"), dynamics)

    def advance(self, frames: int = 1) -> Floats:
        """Let one frame pass, or several, and return the orbit of the last."""
        if frames != 1:
            frames = checks.whole("frames", frames, 1, 2**53)
        self._entry(self._address, Operation.ADVANCE, frames, 0, 0, 0)
        if self._faults.glitching_bpm != NONE:
            self._faults = self.faults
        return self.orbit

    @property
    def counter(self) -> int:
        """The number of the latest frame, from 0."""
        return int(self.record["counter"][0])

    @property
    def orbit(self) -> Floats:
        """What the BPMs read in the latest frame."""
        return self.exchange(self._bpm_rows[layout.READING])

    @property
    def frame(self) -> Floats:
        """The counter, followed by the orbit of that very frame."""
        orbit, counter = self.exchange(self._bpm_rows[layout.READING : layout.COUNTER + 1])
        return np.concatenate([counter[:1], orbit])

    @property
    def beam(self) -> Floats:
        """Where the beam truly was in the latest frame."""
        return self.exchange(self._bpm_rows[layout.BEAM])

    def take_peak(self) -> float:
        """The beam's largest offset since the last call."""
        return float(self.exchange(self._bpm_rows[layout.PEAKS], 0.0).max())

    @property
    def setpoints(self) -> Floats:
        return self.exchange(self._rows[SLOW][SETPOINTS])

    @property
    def readbacks(self) -> Floats:
        """What the power supplies deliver: the setpoints, but for a stuck one."""
        return self.exchange(self._rows[SLOW][READBACKS])

    def set_kicks(self, kicks: ArrayLike) -> None:
        """Set the main array's setpoints."""
        checked = finite_vector(kicks, self.response.correctors, "the kicks")
        self.exchange(self._rows[SLOW][SETPOINTS], np.clip(checked, *self.limits))

    @property
    def fast_setpoints(self) -> Floats:
        return self.exchange(self._rows[FAST][SETPOINTS])

    @property
    def fast_readbacks(self) -> Floats:
        return self.exchange(self._rows[FAST][READBACKS])

    def set_fast_kicks(self, kicks: ArrayLike) -> None:
        """Set the fast array's setpoints, which have no limits."""
        if not self.fast:
            raise InputError("this plane of the ring has no fast correctors")
        checked = finite_vector(kicks, self.fast.correctors, "the fast kicks")
        self.exchange(self._rows[FAST][SETPOINTS], checked)

    @property
    def has_rf(self) -> bool:
        return self.response.rf is not None

    @property
    def rf_setpoint_hz(self) -> float:
        return float(self._rows[RF][SETPOINTS, 0]) if self.has_rf else self.settings.rf_hz

    @property
    def rf_hz(self) -> float:
        """What the generator delivers: its setpoint, unless it is stuck."""
        return float(self._rows[RF][READBACKS, 0]) if self.has_rf else self.settings.rf_hz

    @property
    def rf_ideal_hz(self) -> float:
        """The frequency that fits the present circumference."""
        return self.settings.rf_hz + float(self.record["fitting_offset_hz"][0])

    def set_rf(self, hz: float) -> None:
        """Set the whole frequency, and not a change."""
        if not self.has_rf:
            raise InputError("this plane of the ring has no response to the RF")
        first = self.settings.rf_hz
        if abs(checks.finite("the RF frequency", hz) - first) > _RF_RANGE * first:
            raise InputError(
                f"the RF frequency must be within {_RF_RANGE:.0%} of {first:.0f} Hz, not {hz:g}"
            )
        self.exchange(self._rows[RF][SETPOINTS], hz)

    @property
    def faults(self) -> Faults:
        """What is broken. A glitch clears itself after its frame."""
        if self._faults.glitching_bpm != NONE:
            glitching = int(self._shared_faults["glitching_bpm"][0])
            self._faults = replace(self._faults, glitching_bpm=glitching)
        return self._faults

    @faults.setter
    def faults(self, faults: Faults) -> None:
        faults.check(self.response)
        # Only what has changed is written, or a glitch that has just passed would come again.
        for name, value in vars(faults).items():
            if value != getattr(self._faults, name):
                self.exchange(self._shared_faults[name], value)
        self._faults = faults

    @property
    def to_drop(self) -> int:
        """How many of the next frames whoever sends them is to leave out."""
        return int(self.record["to_drop"][0])

    @to_drop.setter
    def to_drop(self, frames: int) -> None:
        self.exchange(self.record["to_drop"], frames)

    def exchange(self, place: NDArray[Any], values: ArrayLike | None = None) -> NDArray[Any]:
        """Copy a contiguous part of the shared memory between two frames, and put in any values."""
        old = np.empty(place.shape, place.dtype)
        new = None if values is None else np.full(place.shape, values, place.dtype)
        addresses = place.ctypes.data, old.ctypes.data, 0 if new is None else new.ctypes.data
        self._entry(self._address, Operation.EXCHANGE, old.nbytes, *addresses)
        return read_only(old)

    def share_lock(self, other: "Ring") -> None:
        """Use another plane's lock, so that one thread can make the frames of both."""
        self._lock_memory = other._memory  # The lock must live as long as this plane does.
        self.record["mutex"] = other.record["mutex"]

    def _lay_out_array(
        self, index: int, matrix: Floats, filters: Mapping[str, Filter], start: ArrayLike
    ) -> Floats:
        """Fill in one array's record, and return its rows."""
        memory = self._memory
        count = matrix.shape[1]
        dynamics = filters[ARRAYS[index]]
        period = _period(dynamics, self.settings.sample_hz, count)
        rows = memory.zeros((layout.ARRAY_ROWS, count))
        rows[[layout.START, SETPOINTS, READBACKS]] = start
        rows[layout.LOW] = -np.inf
        rows[layout.HIGH] = np.inf
        rows[layout.POLE] = dynamics.pole ** (1 / period)

        def each(values: list[ArrayLike]) -> int:
            return memory.holding([np.broadcast_to(value, count) for value in values])

        taps, sections = dynamics.taps, dynamics.sections
        delay = period * min(taps)
        queue_rows = delay + MOST_EXTRA_DELAY + 2
        settling = len(taps) + _TIME_CONSTANTS_TO_SETTLE / max(1 - dynamics.pole_radius, 1e-9)
        section_states = period * bool(sections), 1 + 2 * len(sections), count
        orbits = memory.zeros((layout.BATCH, layout.TILE * self._tiles), np.float32).ctypes.data
        fill(
            self.arrays[index : index + 1],
            count=count,
            tiles=self._tiles,
            rows=rows.ctypes.data,
            matrix=self._tiled(matrix),
            batch=memory.zeros((2, layout.BATCH), np.int64).ctypes.data,
            period=period,
            taps=len(taps),
            shares=each(list(taps.values())),
            history=memory.zeros((period * (len(taps) - 1) + 1, count)).ctypes.data,
            sections=len(sections),
            coefficients=each([number for section in sections for number in section]),
            section_states=memory.zeros(section_states).ctypes.data,
            settling=math.ceil(period * settling),
            delay=delay,
            pushed=delay,
            queue=memory.zeros((queue_rows, count), np.float32).ctypes.data,
            queue_rows=queue_rows,
            orbits=orbits,
            orbit=orbits,
        )
        return rows

    def _lay_out_beam(self, disturbance: Disturbance) -> None:
        memory, settings, rows = self._memory, self.settings, self._bpm_rows
        rows[layout.STATIC] = disturbance.static
        rows[layout.STEP] = disturbance.step
        rows[layout.INJECTION] = disturbance.injection
        rows[layout.OFFSETS] = disturbance.bpm_offsets
        sizes = self.response.correctors, layout.TILE * self._tiles
        batch = [[memory.zeros(size, np.float32).ctypes.data] * layout.BATCH for size in sizes]
        injection_frames = min(settings.sample_hz / settings.injection_hz, 2**62)
        fill(
            self.record,
            counter=-1,
            socket=-1,
            bpms=self.response.bpms,
            mutex=memory.mutex(),
            arrays=self.arrays.ctypes.data,
            bpm_rows=rows.ctypes.data,
            faults=self._shared_faults.ctypes.data,
            sample_hz=settings.sample_hz,
            millimetre=self.response.millimetre,
            noise_mm=settings.noise_mm,
            lines=len(disturbance.lines),
            line_shapes=memory.holding(disturbance.line_shapes, np.float32),
            line_table=memory.holding(disturbance.lines.view(float)),
            shaking=disturbance.picking_seed // 3,
            noise=memory.holding(disturbance.noise, np.float32),
            drift_steps=memory.holding(disturbance.drift_steps, np.float32),
            drift_memory=disturbance.drift_memory,
            drawn_frames=DRAWN_FRAMES,
            random=disturbance.picking_seed,
            injection_frames=max(1, round(injection_frames)),
            injection_decay=math.exp(-1 / (_INJECTION_SECONDS * settings.sample_hz)),
            optics_pole=math.exp(-1 / (_OPTICS_SECONDS * settings.sample_hz)),
            optics_error=self._tiled(disturbance.optics_error),
            optics_batch=memory.holding(batch, np.int64),
            rf_hz=settings.rf_hz,
            rf_range=_RF_RANGE * settings.rf_hz,
            circumference_m=settings.circumference_m,
            tide_um=settings.circumference_drift_um,
            tide_frames=settings.tide_seconds * settings.sample_hz,
            change_frames=_CIRCUMFERENCE_SECONDS * settings.sample_hz,
        )

    def _tiled(self, matrix: Floats) -> int:
        """The address of a copy in single precision, as tiles × correctors × a tile's BPMs."""
        padded = np.pad(matrix, ((0, -len(matrix) % layout.TILE), (0, 0)))
        tiles = padded.reshape(self._tiles, layout.TILE, matrix.shape[1]).transpose(0, 2, 1)
        return self._memory.holding(tiles, np.float32)


def _plain_lag(settings: RingSettings, array: str) -> Filter:
    corner_hz = getattr(settings, f"{array}_actuator_hz", None) or settings.actuator_hz
    delay = getattr(settings, f"{array}_delay", None)
    pole = math.exp(-math.tau * corner_hz / settings.sample_hz)
    return Filter(settings.sample_hz, pole, delay=settings.delay if delay is None else delay)


def _period(dynamics: Filter, sample_hz: float, count: int) -> int:
    """The ring's frames in one sample of an array's dynamics, which must suit its correctors."""
    numbers = dynamics.pole, dynamics.delay, *(one for part in dynamics.sections for one in part)
    if any(np.shape(number) not in ((), (1,), (count,)) for number in numbers):
        raise InputError(f"the dynamics must be for {count} correctors, or one for all")
    if not (dynamics.pole_radius <= 1 and min(np.min(dynamics.pole), np.min(dynamics.delay)) >= 0):
        raise InputError("the dynamics must be stable, with no negative pole or delay")
    period = round(sample_hz / dynamics.sample_hz)
    if not math.isclose(period * dynamics.sample_hz, sample_hz):
        raise InputError(
            f"dynamics at {dynamics.sample_hz:g} Hz do not divide the ring's {sample_hz:g} Hz"
        )
    return period


def _known(response: Response) -> Response:
    """A device whose response is not known neither sees nor moves the orbit."""
    matrix = np.nan_to_num(response.matrix, nan=0, posinf=0, neginf=0)
    rf = np.nan_to_num(0 if response.rf is None else response.rf, nan=0, posinf=0, neginf=0)
    response = replace(response, matrix=matrix, rf=rf if rf.any() else None)
    response.check_usable()
    return response


def _on_the_same_bpms(fast: Response, main: Response) -> Response:
    """In the main array's order and unit of orbit."""
    matrix = fast.matrix
    own = fast.bpm_names
    wanted = main.bpm_names
    if fast.plane and main.plane and fast.plane != main.plane:
        raise InputError(f"the fast array is of the {fast.plane} plane, not of {main.plane}")
    if fast.bpms != main.bpms:
        raise InputError(f"the fast array has {fast.bpms} BPMs, but the main one has {main.bpms}")
    if own and wanted and own != wanted:
        if lacking := [name for name in wanted if name not in own]:
            raise InputError(f"the fast array is on other BPMs: it lacks {lacking[0][:50]}")
        matrix = matrix[[own.index(name) for name in wanted]]
    if fast.orbit_unit and main.orbit_unit:
        matrix = matrix * (main.millimetre / fast.millimetre)
    labels = fast.plane, fast.source, main.orbit_unit, fast.kick_unit, wanted, fast.corrector_names
    return Response(matrix, *labels)
