"""The running controller: orbit errors in, kicks out."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from symfb import checks
from symfb.arrays import Floats, finite_vector, read_only
from symfb.design import Design
from symfb.errors import InputError, SettingError
from symfb.kernel import law
from symfb.kernel.llvm.step import CompiledStep, Native
from symfb.kernel.processor import Reals, this_processor
from symfb.limits import Limits, checked_limits, for_each_corrector


class Controller:
    """Runs a design in compiled code. It is compiled and checked here, so no step is slow.

    With stages, the kicks are one vector: the fastest array first, and the RF last. The limits act
    on each stage by itself. Use a controller from one thread at a time.

    Args:
        design: The design.
        limits: Each kick's low and high limit. The other correctors make up for one that is held.
        kick_limit: The same as limits of ± this. If both are given, the narrower one holds.
        step_limit: The most that a kick may change in one step of its stage, as a number or as one
            for each corrector. The whole change is scaled to keep to it.
        kernel: `dense`, `fused` or `fftw`. By default, the one that should be fastest.
        precision: `float64` or `float32`, for the readings, the sums and the kicks.

    Example:
        >>> controller = Controller(design, kick_limit=0.5)
        >>> controller.reset(kicks_in_place)
        >>> kicks = controller.step(orbit - reference)
    """

    def __init__(
        self,
        design: Design,
        *,
        limits: Limits | None = None,
        kick_limit: float = math.inf,
        step_limit: ArrayLike = math.inf,
        kernel: str = "auto",
        precision: str = "float64",
    ) -> None:
        processor = this_processor(precision)
        self._design = design
        self._precision = processor.precision
        self._compiled = CompiledStep(design, kernel, processor)
        if type(self).step is Controller.step:
            # A Python frame would add a fifth to a small ring's step.
            self.step = self._compiled.step  # type: ignore[method-assign, assignment]
        self.limits = -math.inf, math.inf
        self.kick_limit = self.step_limit = math.inf
        self._check_against_gain()
        if limits is not None:
            self.limits = limits
            self._prepare_projection()
        self.kick_limit = kick_limit
        self.step_limit = step_limit

    def step(self, orbit_error: ArrayLike) -> Reals:
        """Compute the kicks for one frame.

        Args:
            orbit_error: The orbit less its reference, at every BPM. Those that the design sets
                aside are not read. Anything but a contiguous array of the controller's precision
                is converted first, which is far slower.

        Returns:
            The kicks, as a read-only array that is valid until the next step. Correctors that the
            design sets aside keep theirs.

        Raises:
            ReadingError: For a wrong length or a value that is not finite. Nothing has changed.
        """
        return self._compiled.step(orbit_error)

    def skip(self, frames: int = 1) -> None:
        """Let frames pass unread. The kicks stay, and the model and the lines keep time."""
        self._compiled.call("coast", checks.whole("frames", frames, 0, 2**62))

    def reset(self, kicks: ArrayLike | None = None, feed_forward: ArrayLike | None = None) -> None:
        """Start from rest with the kicks in place, so with no bump.

        Args:
            kicks: The kicks in place. Less their feed-forward, they become the operating point.
                By default they are zero, and so is the feed-forward.
            feed_forward: The feed-forward that these kicks already contain, which then goes on.
                By default, the one that has been applied so far.
        """
        if kicks is None:
            kicks = np.zeros(len(self.kicks))
            feed_forward = kicks if feed_forward is None else feed_forward
        values = self._checked_kicks(kicks, "kicks")
        if feed_forward is not None:
            self.feed_forward = feed_forward
            self._compiled.write("fed", self.feed_forward)
        self._compiled.call("reset", values)

    def take_over(self, other: "Controller") -> None:
        """Carry on from where another controller stands, with no bump.

        The operating point and the feed-forward carry over, and the limits do not. A line that
        both reject stays rejected. One that is new here starts from rest.

        Args:
            other: A controller with the same correctors, rates and delays. A fraction of a
                frame counts as a whole one.
        """
        if self._timing() != other._timing():
            raise InputError("a controller takes over only with the same correctors and delay")
        # This leaves the correctors that the other had set aside at rest.
        self.reset(other.kicks, other.applied_feed_forward)
        self._compiled.take_over(other._compiled)
        for mine, theirs in zip(self._open_flags(), other._open_flags(), strict=True):
            mine[:] = theirs

    def open_stage(self, stage: int) -> None:
        """Let a stage, counted from 0, keep its kicks while the others go on."""
        if len(self._design.stages) == 1:
            raise InputError("a design of one stage cannot open it: stop calling step")
        self._compiled.call("open_stage", self._checked_stage(stage))

    def close_stage(self, stage: int, kicks: ArrayLike | None = None) -> None:
        """Start a stage again from rest, so with no bump.

        Args:
            stage: Its index, from 0 for the fastest.
            kicks: Its own kicks in place, if they were moved while it was open. Its operating
                point moves with them, so it still hands down what it held.
        """
        stage = self._checked_stage(stage)
        span = self._design.actuators.spans[stage]
        values = self.kicks.copy()
        if kicks is not None:
            values[span] = self._checked_kicks(kicks, "kicks", len(values[span]))
        if len(self._design.stages) > 1:
            self._compiled.call("close_stage", stage, values)
        else:
            point = self.operating_point + (values - self.kicks)
            self.reset(values)
            self.operating_point = point

    @property
    def design(self) -> Design:
        return self._design

    @property
    def kernel(self) -> str:
        """The name of the first stage's kernel."""
        return self._compiled.plan.stages[0].kernel

    @property
    def precision(self) -> str:
        return self._precision.name

    @property
    def native(self) -> Native:
        """The addresses by which compiled code can run this controller, with no Python."""
        return self._compiled.native

    @property
    def compiled(self) -> CompiledStep:
        """The code and its memory. They may change with any release."""
        return self._compiled

    @property
    def kicks(self) -> Reals:
        """The latest kicks, as `step` returned them."""
        return self._compiled.kicks

    @property
    def closed_stages(self) -> tuple[bool, ...]:
        """For each stage, whether it steers. All do at first."""
        return tuple(not flag.item() for flag in self._open_flags())

    @property
    def operating_point(self) -> Reals:
        """The kicks towards which the leak pulls, not counting the feed-forward.

        Setting them changes no kick at once. For a corrector that is set aside, it is always the
        kick in place.
        """
        return self._compiled.read("operating_point", self.kicks.copy())

    @operating_point.setter
    def operating_point(self, kicks: ArrayLike) -> None:
        self._compiled.write("operating_point", self._checked_kicks(kicks, "operating_point"))

    @property
    def feed_forward(self) -> Reals:
        """Kicks that are added to the loop's own, from each stage's next step on. Zero at first.

        They stay until they are set again: neither the leak nor a washout drains them. The loop
        corrects the orbit that they make like any other, so move the reference with a bump. What
        a limit holds back comes in when there is room. An open stage waits until it is closed,
        and correctors that the design sets aside get none.
        """
        return self._compiled.read("feed_forward", np.zeros_like(self.kicks))

    @feed_forward.setter
    def feed_forward(self, kicks: ArrayLike) -> None:
        self._compiled.call("feed_forward", self._checked_kicks(kicks, "feed_forward"))

    @property
    def applied_feed_forward(self) -> Reals:
        """The part of `kicks` that is feed-forward. The rest is the loop's own."""
        return self._compiled.read("fed", np.zeros_like(self.kicks))

    @property
    def limits(self) -> tuple[Floats, Floats]:
        """Each corrector's low and high limit. Set them as numbers, or as one for each corrector.

        Equal limits pin a corrector. Correctors that the design sets aside stay as they are. The
        first finite limit takes long to set, unless the controller was made with `limits`.
        """
        return self._limits

    @limits.setter
    def limits(self, limits: Limits) -> None:
        low, high = checked_limits(limits, len(self.kicks), self._precision.largest_kick)
        high = self._precision.rounded_down(high)
        # If float32 has no number between the two, both become the one below.
        low = np.minimum(-self._precision.rounded_down(-low), high)
        if np.minimum(high, -low).min() < math.inf:
            self._prepare_projection()
        self._limits = read_only(low), read_only(high)
        self._compiled.write("given_low", low)
        self._compiled.write("given_high", high)
        self._compiled.call("apply_limits")

    @property
    def kick_limit(self) -> float:
        """A limit on every kick's magnitude. It narrows `limits`, but never moves a kick out."""
        return float(self._compiled.number("kick_limit").item())

    @kick_limit.setter
    def kick_limit(self, limit: float) -> None:
        if limit != math.inf:
            limit = checks.positive("kick_limit", limit)
            self._prepare_projection()
        self._compiled.number("kick_limit")[:] = self._precision.rounded_down(np.array([limit]))
        self._compiled.call("apply_limits")

    @property
    def step_limit(self) -> float | Floats:
        """The limit on a kick's change in one step: a number, or one for each corrector."""
        return self._step_limit

    @step_limit.setter
    def step_limit(self, limit: ArrayLike) -> None:
        each = for_each_corrector("step_limit", limit, len(self.kicks))
        if not each.min() > 0:
            raise SettingError("step_limit", f"must be above 0, not {each.min():g}")
        each = read_only(self._precision.rounded_down(each))
        self._step_limit = each if np.ndim(limit) else float(each[0])
        self._compiled.write("step_limit", each)
        self._compiled.call("apply_limits")

    @property
    def limited(self) -> int:
        """What acted in the latest step, as a sum of flags. The RF's count 16 times as much.

        2: the step limit. 4: a corrector is at one of its `limits`, or at the kick limit. 8: the
        others do not yet make up for it in full, because the step's time ran out.
        """
        return int(self._compiled.number("limited").item())

    @property
    def at_limit(self) -> NDArray[np.int8]:
        """For each corrector after the latest step, 1 at or above its high limit.

        Otherwise it is -1 at or below its low limit, and 0 between them or if it is set aside.
        """
        return self._compiled.read("at_limit", np.zeros(len(self.kicks), np.int8))

    def _timing(self) -> list[tuple[int, int, int]]:
        stages = self._compiled.plan.stages
        return [(len(one.actuators), one.stage.loop.whole_delay, one.period) for one in stages]

    def _open_flags(self) -> list[NDArray[np.int64]]:
        return [self._compiled.number(f"{one.prefix}is_open") for one in self._compiled.plan.stages]

    def _prepare_projection(self) -> None:
        if not self._compiled.can_project:
            self._compiled.prepare_projection(self._compiled.plan.inverse_metrics())

    def _checked_stage(self, stage: int) -> int:
        return checks.whole("stage", stage, 0, len(self._design.stages) - 1)

    def _checked_kicks(self, kicks: ArrayLike, what: str, count: int = 0) -> Reals:
        values = finite_vector(kicks, count or len(self.kicks), what)
        if np.abs(values).max() > self._precision.largest_kick:
            raise InputError(f"{what} must be within ±{self._precision.largest_kick:g}")
        return values.astype(self._precision.dtype)

    def _check_against_gain(self) -> None:
        """The code is made for this very processor, so try it before it moves a magnet."""
        random = np.random.default_rng(0)
        stages = self._compiled.plan.stages

        def check(found: Reals, expected: Floats, size: float, what: str) -> None:
            error = np.abs(found - expected).max()
            if not error <= self._precision.tolerance * size:
                raise RuntimeError(f"the compiled step disagrees with its {what} by {error:g}")

        # The second reading shows up anything that the first has left behind.
        for reading in random.uniform(-1, 1, (2, self._design.response.bpms)):
            kicks = self._compiled.step(reading)
            for one in stages:
                stage = one.stage
                gain = one.stage.gain.matrix()
                size = float(np.linalg.norm(gain))
                corrections = self._compiled.work[one.gain.corrections.start :][: len(one.used)]
                check(corrections, one.in_use(gain @ reading), size, "gain")
                first = stage.loop.target.first_output / stage.actuator.first_output
                expected = -first * (law.padding(stage) == 0) * (gain @ reading)
                size *= max(np.abs(first).max(), law.settings(stage)["filter_gain"])
                check(kicks[one.actuators], expected, size, "filter")
            self.reset()
        # Fields count from the operating point, so moving that tries the effects.
        self.operating_point = point = random.uniform(-1, 1, len(self.kicks))
        self._compiled.step(np.zeros(self._design.response.bpms))
        for one in stages:
            if one.effect and one.stage.effect:
                effect = one.stage.effect.matrix()[np.sort(one.stage.gain.bpms.used)]
                found = self._compiled.work[one.effect.corrections.start :][: len(effect)]
                size = float(np.linalg.norm(effect))
                check(found, -effect @ point[one.actuators], size, "effect")
        self.reset()
