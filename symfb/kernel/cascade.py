"""The whole controller as one `Program`: each stage's gain, filter and limits, one after another.

In each frame, the stages whose turn it is step from the fastest on. Before one does, the *fields*
of the stage above it are worked out: how far its modelled magnets stand from their operating point,
or zero while it is open. A slower array then reads the orbit less the effect of those fields. The
RF reads the orbit and all fields, and its gain holds the cross terms.

The program's functions are:

    step(orbit_error)           one frame
    coast(frames)               frames with no reading
    reset(kicks)                start from rest with these kicks in place
    apply_limits()              take up the limits that have been written to their arrays
    feed_forward(kicks)         set that input, if the plan has it
    open_stage(stage)           with several stages: let one keep its kicks
    close_stage(stage, kicks)   and start it again from rest, with its part of these kicks
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from symfb.arrays import Floats, Indices
from symfb.design import Design
from symfb.gain import Gain
from symfb.kernel import law, limiting, projection
from symfb.kernel.layout import GainLayout, Span, Workspace, lay_out_gain, table
from symfb.kernel.processor import CACHE_LINE, Processor
from symfb.kernel.program import (
    Array,
    Block,
    Expression,
    Function,
    If,
    Names,
    Number,
    Pass,
    Program,
    Refuse,
    Scope,
    Statement,
    call,
    equations,
    let,
    repeat,
    when,
    where,
)
from symfb.limits import inverse_metric
from symfb.placement import EMPTY, Placement
from symfb.stage import Stage
from symfb.symmetry import Symmetry

# The RF is often at its step limit with good reason, so its flags are kept apart from the others.
RF_FLAGS = 16

# Slower stages add the fields to a reading, so it must stay this far below what would overflow.
_ROOM_FOR_FIELDS = 1e3
_CONFLICTING_BYTES = 2048

_x = Names()

Chooser = Callable[[Gain, bool], tuple[str, Symmetry]]
"""Gives the kernel for a gain and the symmetry to use. It is told whether that is an array's K."""


@dataclass
class StagePlan:
    """Where one stage's numbers are.

    Attributes:
        stage: The stage.
        prefix: It starts the names of the stage's own numbers.
        period: The frames from one of its steps to the next.
        actuators: The indices of all its actuators, among the controller's kicks.
        used: Those that are in use, in the order of its slots.
        slots: Its part of each state's array.
        kernel: The name of its gain's kernel.
        gain: The layout of that gain.
        effect: For an array over another: the layout of its effect.
        reading: For a slower array: the orbit less the faster ones' effects.
        places: The names in its scope.
    """

    stage: Stage
    prefix: str
    period: int
    actuators: Indices
    used: Indices
    slots: Span
    kernel: str
    gain: GainLayout
    effect: GainLayout | None
    reading: Array
    places: dict[str, Array | Number]

    def scope(self, *body: Statement) -> Scope:
        return Scope(tuple(self.places.items()), self.slots.length, body)

    def in_use(self, values: ArrayLike) -> Floats:
        """From one value for all its actuators, or one for each, to one for each that is in use."""
        each = np.broadcast_to(np.asarray(values, float), len(self.actuators))
        return np.take(each, self.used - int(self.actuators[0]))

    def offsets(self, state: str) -> Indices:
        """The offsets in `work` of a state's entries, one for each actuator in use."""
        place = self.places[state]
        assert isinstance(place, Array)
        return place.offset + np.arange(len(self.used))


class Plan:
    """A design's `program`, with its numbers and its memory. Nothing is compiled here.

    Args:
        design: The design.
        processor: What to lay it out for.
        choose: Picks each gain's kernel.
        feed_forward: Whether the step has that input.
        project: Whether the other correctors make up for one at its limit. If not, it is clipped,
            and the regions `inverse` and `rows` are not needed.

    Attributes:
        stages: Each stage's part.
        settings: The value of each fixed `Number`, by its name.
        constants: The values in that region.
        work: The length of that region, which starts as zeros.
        matrices: The length of `inverse`, and of `rows`.
        states: The offset in `work` of each state's array, which holds all stages.
        used: The actuators that are in use.
        slots: Their places in those arrays.
        output: The latest kicks of all actuators.
    """

    def __init__(
        self,
        design: Design,
        processor: Processor,
        choose: Chooser,
        *,
        feed_forward: bool = True,
        project: bool = True,
    ) -> None:
        self._design = design
        self._choose = choose
        self._feed_forward = feed_forward
        self._project = project
        self._workspace = Workspace(processor)
        self._several = len(design.stages) > 1
        self._reading_limits: list[float] = []
        self._numbers: list[Number] = []
        self.settings: dict[str, float] = {}
        self.stages: list[StagePlan] = []
        self.matrices = 0

        self._lay_out_states()
        for index in range(len(design.stages)):
            self.stages.append(self._lay_out_stage(index))
        self.used = np.concatenate([one.used for one in self.stages])
        self.slots = np.concatenate([one.offsets("kick") for one in self.stages])
        self.slots -= self.states["kick"]
        self.output = Span(self.states["kick"], design.actuators.count)
        if not np.array_equal(self.slots, np.arange(design.actuators.count)):
            self.output = self.output._replace(start=self._reserve(design.actuators.count))
        self.constants = self._workspace.stored()
        processor.precision.check_holds(self.constants)
        places = tuple(self._common_places().items())
        functions = tuple(self._functions())
        self._lay_out_delay_lines()
        self.work = self._workspace.work
        self.program = Program(
            processor,
            design.response.bpms,
            len(self.constants),
            tuple(self._numbers),
            places,
            functions,
        )

    def inverse_metrics(self, metric: Callable[[Stage], Floats] = inverse_metric) -> Floats:
        """The values of the region `inverse`. They take long to work out for a large ring."""
        matrices = []
        for one in self.stages:
            # The distance counts in equalised kicks, so that unequal correctors make up for one
            # another at every frequency.
            boost = one.in_use(law.boost(one.stage))
            inverse = metric(one.stage) * np.outer(boost, boost) / np.max(boost**2)
            matrices.append(np.pad(inverse, ((0, 0), (0, one.slots.length - len(one.used)))))
        return np.concatenate([matrix.ravel() for matrix in matrices])

    def _reserve(self, length: int) -> int:
        return self._workspace.reserve(length).start

    def _number(self, name: str, value: float | None = None, *, whole: bool = False) -> Number:
        """A variable, or with a value a setting."""
        self._numbers.append(Number(name, whole, fixed=value is not None))
        if value is not None:
            self.settings[name] = value
        return self._numbers[-1]

    def _lay_out_states(self) -> None:
        stages = self._design.stages
        padded = self._workspace.processor.padded
        self._slot_ends = np.cumsum([0, *(padded(len(one.gain.correctors.used)) for one in stages)])
        names = [name for stage in stages for name in self._state_names(stage)]
        if self._several:
            # The RF reads the orbit and the fields as one vector, so these two stand together.
            self._orbit = self._workspace.reserve(self._design.response.bpms)
            names.insert(0, "fields")
        length = int(self._slot_ends[-1])
        length += self._stagger(length)
        self.states = {name: self._reserve(length) for name in dict.fromkeys(names)}

    def _stagger(self, length: int) -> int:
        """The room to leave after each of many arrays, so that they use different cache sets."""
        itemsize = self._workspace.processor.precision.dtype.itemsize
        return 0 if length * itemsize % _CONFLICTING_BYTES else CACHE_LINE // itemsize

    def _state_names(self, stage: Stage) -> tuple[str, ...]:
        names = *law.states(stage), *limiting.STATES, *limiting.FEED_FORWARD_STATES
        return names + projection.STATES if self._project else names

    def _lay_out_stage(self, index: int) -> StagePlan:
        stage, actuators = self._design.stages[index], self._design.actuators
        prefix = f"{actuators.stage_names[index]}_" if self._several else ""
        first, end = self._slot_ends[index : index + 2].tolist()
        own = np.arange(actuators.count)[actuators.spans[index]]
        used = own[np.sort(stage.gain.correctors.used)]

        gain = stage.gain
        if index == 0:
            reading = Array("orbit_error")
        elif stage.is_rf:
            reading = Array("work", self._orbit.start)
            gain = self._with_cross_terms(stage)
        else:
            reading = Array("work", self._reserve(self._orbit.length))
        kernel, layout = self._lay_out_gain(gain, reading, is_array=not stage.is_rf)
        largest_sum = max(1.0, float(np.abs(gain.matrix()).sum(axis=1).max()))
        self._reading_limits.append(self._workspace.processor.precision.largest_kick / largest_sum)
        effect = None
        if stage.effect and self._several:
            fields = Array("work", self.states["fields"] + first)
            _, effect = self._lay_out_gain(_on_packed_input(stage.effect), fields, is_array=False)

        places: dict[str, Array | Number] = {
            name: Array("work", self.states[name] + first)
            for name in (*self._state_names(stage), *["fields"] * self._several)
        }
        places["correction"] = Array("work", layout.corrections.start)
        for region in ("inverse", "rows"):
            places[region] = Array(region, self.matrices)
        for name in (*limiting.VARIABLES, *projection.VARIABLES):
            places[name] = self._number(prefix + name)
        for name, value in (law.settings(stage) | {"correctors": len(used)}).items():
            if np.ndim(value):
                in_use = np.pad(
                    np.take(value, used - own[0]), (0, self._stagger(end - first))
                ).astype(float)
                places[name] = Array("constants", self._workspace.store(in_use))
            else:
                places[name] = self._number(prefix + name, float(value))
        for name in ("oldest", "limited", "is_open"):
            places[name] = self._number(prefix + name, whole=True)
        timing = {"delay": stage.loop.whole_delay, "settling": law.settling_frames(stage)}
        for name, value in (timing | {"first_row": 0}).items():
            places[name] = self._number(prefix + name, value, whole=True)

        slots = Span(first, end - first)
        period = actuators.periods[index]
        self.matrices += len(used) * slots.length
        return StagePlan(
            stage, prefix, period, own, used, slots, kernel, layout, effect, reading, places
        )

    def _lay_out_gain(self, gain: Gain, source: Array, *, is_array: bool) -> tuple[str, GainLayout]:
        self._workspace.processor.precision.check_holds(gain.matrix())
        kernel, symmetry = self._choose(gain, is_array)
        return kernel, lay_out_gain(gain, kernel, symmetry, source, self._workspace)

    def _with_cross_terms(self, rf: Stage) -> Gain:
        """The RF's gain on the orbit, followed by its gain on each array's fields."""
        row = np.zeros((1, self._orbit.length + self._slot_ends[-2]))
        row[:, : rf.response.bpms] = rf.gain.matrix()
        for array in self.stages:
            used = np.sort(array.stage.gain.correctors.used)
            start = self._orbit.length + array.slots.start
            row[:, start : start + len(used)] = -rf.cross_term(array.stage)[:, used]
        return Gain.from_matrix(row)

    def _lay_out_delay_lines(self) -> None:
        """They come last and are found through a setting, so that a delay changes no code.

        Each is some rows of the matrix whose first row is the stage's `kick`. With no delay, one
        row still holds the kicks from which the step limit counts.
        """
        for one in self.stages:
            width = one.slots.length
            distance = self._workspace.work - int(one.offsets("kick")[0])
            self.settings[f"{one.prefix}first_row"] = -(-distance // width)
            self._reserve(-distance % width + max(one.stage.loop.whole_delay, 1) * width)

    def _common_places(self) -> dict[str, Array | Number]:
        precision = self._workspace.processor.precision
        settings = {
            "no_limit": precision.largest,
            "epsilon": float(np.finfo(precision.dtype).eps),
            "largest_kick": precision.largest_kick,
            "reading_limit": min(self._reading_limits) / (_ROOM_FOR_FIELDS if self._several else 1),
        }
        places: dict[str, Array | Number] = {"kick_limit": self._number("kick_limit")}
        places |= {name: self._number(name, value) for name, value in settings.items()}
        places |= {name: self._number(name, whole=True) for name in ("frame", "turns")}
        if self._several:
            places["all_limited"] = self._number("limited", whole=True)
        return places

    def _functions(self) -> Iterator[Function]:
        def each_stage(*body: Statement) -> Block:
            return tuple(one.scope(*body) for one in self.stages)

        check_kicks = Refuse(Array("kicks"), self.output.length, _x.largest_kick)
        yield Function("step", tuple(self._step()), arrays=("orbit_error",))
        yield Function("coast", (when(_x.frames > 0, *self._coast()),), counts=("frames",))
        resets = [self._restart(one, _x.kick) for one in self.stages]
        cleared = let(frame=0, all_limited=0) if self._several else ()
        yield Function("reset", (check_kicks, *resets, *cleared), arrays=("kicks",))
        yield Function("apply_limits", each_stage(*limiting.APPLY_LIMITS))
        if self._feed_forward:
            targets = self.states["feed_forward"] + self.slots
            copy = self._workspace.copy(self.used, targets, "kicks", self.output.length)
            body = check_kicks, *copy, *each_stage(*limiting.NOTE_FEED_FORWARD)
            yield Function("feed_forward", body, arrays=("kicks",))
        if self._several:
            # The operating point moves only as far as the kicks were moved while the stage was
            # open, so the stage still hands down what it held. `to_feed` keeps the old kicks.
            point = _x.operating_point + (_x.last_kick - _x.to_feed)
            opening = []
            closing = []
            for index, one in enumerate(self.stages):
                is_this = call("==", _x.stage, index)
                opening.append(when(is_this, one.scope(*let(is_open=1))))
                before = one.scope(Pass(equations(to_feed=_x.kick)), *let(is_open=0))
                closing.append(when(is_this, before, self._restart(one, point)))
            yield Function("open_stage", tuple(opening), ("stage",))
            yield Function("close_stage", (check_kicks, *closing), ("stage",), ("kicks",))

    def _step(self) -> Iterator[Statement]:
        fastest = self.stages[0]
        readings = fastest.gain.readings
        yield from fastest.gain.reads
        yield Refuse(Array("work", readings.start), readings.length, _x.reading_limit)
        if not self._several:
            yield fastest.scope(*self._steer(fastest))
            return
        yield from let(all_limited=0)
        for index, one in enumerate(self.stages):
            prepare = (
                (*self._hand_down(self.stages[index - 1], one), *one.gain.reads) if index else ()
            )
            turn = one.scope(If(_x.is_open < 1, self._steer(one), self._coast_once(one)))
            yield when(_x.frame % one.period < 1, *prepare, turn)
            flags = _x.limited * (RF_FLAGS if one.stage.is_rf else 1)
            yield one.scope(*let(all_limited=_x.all_limited | where(_x.is_open < 1, flags, 0)))
        yield from let(frame=(_x.frame + 1) % self.stages[-1].period)

    def _steer(self, one: StagePlan) -> Block:
        """One stage's step, from its readings to its part of the output."""
        hold = limiting.CLIP
        if self._project:
            body = (one.scope(*projection.projection()),)
            hold = (Function(f"{one.prefix}project", body, arrays=("previous",)),)
        filtering = limiting.limited_step(one.stage, hold, feed_forward=self._feed_forward)
        return *one.gain.runs, *law.turn_delay_line(one.stage), *filtering, *self._write_output(one)

    def _write_output(self, one: StagePlan) -> Block:
        if self.output.start == self.states["kick"]:
            return ()
        # An actuator that is set aside keeps its kick. Whole vectors are written, so the stage's
        # neighbours in them are copied too.
        targets = self.output.start + np.arange(self.output.length)
        sources = targets.copy()
        sources[self.used] = self.states["kick"] + self.slots
        processor = self._workspace.processor
        first = one.actuators[0] - one.actuators[0] % processor.lanes
        vectors = slice(first, processor.padded(one.actuators[-1] + 1))
        return self._workspace.copy(sources[vectors], targets[vectors])

    def _hand_down(self, faster: StagePlan, slower: StagePlan) -> Iterator[Statement]:
        """Work out a stage's fields, and from them what the next stage reads."""
        orbit = faster.reading
        if faster is self.stages[0]:
            orbit = Array("work", self._orbit.start)
            bpms = faster.stage.gain.bpms
            used = np.sort(bpms.used)
            yield from self._workspace.copy(used, orbit.offset + used, "orbit_error", bpms.devices)
        yield faster.scope(
            If(
                _x.is_open < 1,
                (Pass(equations(fields=_x.model - _x.operating_point)),),
                (Pass(equations(fields=0)),),
            )
        )
        if faster.effect:
            yield from (*faster.effect.reads, *faster.effect.runs)
            effect = faster.effect.corrections.start
            used = np.sort(faster.stage.gain.bpms.used)
            if len(used) < self._design.response.bpms:
                packed = effect + np.arange(len(used))
                effect = self._reserve(self._orbit.length)
                yield from self._workspace.copy(packed, effect + used)
            places = {"orbit": orbit, "effect": Array("work", effect), "reading": slower.reading}
            subtract = Pass(equations(reading=_x.orbit - _x.effect))
            yield Scope(tuple(places.items()), self._orbit.length, (subtract,))

    def _coast(self) -> Iterator[Statement]:
        for one in self.stages:
            # The stage steps at each multiple of its period, so count those that are passed.
            rounded_up = _x.frame + (one.period - 1)
            turns = (rounded_up + _x.frames) / one.period - rounded_up / one.period
            yield one.scope(
                *let(turns=where(turns < _x.settling, turns, _x.settling)),
                repeat(_x.turns > 0, *self._coast_once(one), *let(turns=_x.turns - 1)),
            )
        yield from let(frame=(_x.frame + _x.frames) % self.stages[-1].period)

    def _coast_once(self, one: StagePlan) -> Block:
        return *law.turn_delay_line(one.stage), *limiting.on_own_kicks(*law.coast(one.stage))

    def _restart(self, one: StagePlan, operating_point: Expression) -> Scope:
        """Put a stage at rest with its part of the function's `kicks`."""
        copies = [table(one.used, one.offsets("kick"), "kicks")]
        if self.output.start != self.states["kick"]:
            copies.append(table(one.actuators, self.output.start + one.actuators, "kicks"))
        set_point = Pass(equations(operating_point=operating_point))
        at_rest = limiting.on_own_kicks(*law.rest(one.stage), set_point)
        return one.scope(*copies, *at_rest, *limiting.AT_REST)


def _on_packed_input(effect: Gain) -> Gain:
    """The same effect, reading only the correctors in use, as the fields list them."""
    side = effect.bpms
    used = np.sort(side.used)
    slots = np.where(side.slots == EMPTY, EMPTY, np.searchsorted(used, side.slots))
    weights = None if side.weights is None else side.weights[used]
    packed = Placement(len(used), slots, np.searchsorted(used, side.border), weights)
    return replace(effect, placements=(packed, effect.correctors))
