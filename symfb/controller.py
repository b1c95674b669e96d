"""The running controller: orbit errors in, kicks out."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from symfb import checks
from symfb.arrays import Floats, finite_vector, read_only
from symfb.design import Design
from symfb.errors import InputError, SettingError
from symfb.kernel import Native
from symfb.kernel.native import COAST, FEED_FORWARD, RESET
from symfb.kernel.precision import named_precision
from symfb.kernel.program import Word
from symfb.kernel.stages import Stages, build_stages
from symfb.kernel.workspace import Reals
from symfb.limits import Limits, checked_limits, for_each_corrector, inverse_metric


class Controller:
    """Runs a design in compiled code. It is compiled and checked here, so no step is slow.

    Three kinds of limit act, in this order. `limits` keeps each kick from its low to its high one,
    and the other correctors make up for those that are held there. `kick_limit` bounds every kick's
    magnitude, by scaling the whole vector. `step_limit` bounds each kick's change in one step, by
    scaling the whole change.

    With stages, the kicks are one vector: the fastest array first, and the RF last. The limits act
    on each stage by itself, and a step limit is for one of that stage's own steps.

    `kernel` overrides the choice of `dense`, `fused` or `fftw`. With a `precision` of `float32`,
    the readings, the sums and the kicks all have that type. Use it from one thread at a time.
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
        self._design, self._precision = design, named_precision(precision)
        self._whole = build_stages(design.stages, kernel, self._precision)
        self._stages = list(zip(self._whole.kernels, design.actuators.spans, strict=True))
        self._coast, self._reset = COAST(self.native.coast), RESET(self.native.reset)
        self._feed = FEED_FORWARD(self.native.feed_forward)
        if type(self).step is Controller.step:
            # A Python frame would add a fifth to a small ring's step.
            self.step = self._whole.step  # type: ignore[method-assign, assignment]
        self._check_against_gain()
        self.limits = (-math.inf, math.inf) if limits is None else limits
        self.kick_limit, self.step_limit = kick_limit, step_limit
        if limits is not None:
            self._prepare_limits()

    def step(self, orbit_error: ArrayLike) -> Reals:
        """The kicks for one frame: a read-only array, valid until the next step.

        Nothing is allocated for a contiguous array of the right type; all else is converted first.
        A wrong length or a value that is not finite raises `ReadingError` and changes nothing.
        BPMs that the design sets aside are not read, and such correctors keep their kicks.
        """
        return self._whole.step(orbit_error)

    @property
    def design(self) -> Design:
        return self._design

    @property
    def kernel(self) -> str:
        """That of the first stage."""
        return self._whole.kernels[0].name

    @property
    def precision(self) -> str:
        return self._precision.name

    @property
    def kicks(self) -> Reals:
        """The latest kicks, as `step` returned them."""
        return self._whole.kicks

    @property
    def native(self) -> Native:
        """The addresses by which compiled code can run this controller, with no Python."""
        return self._whole.native

    @property
    def compiled(self) -> Stages:
        """Its inner parts, which may change with any release."""
        return self._whole

    @property
    def limits(self) -> tuple[Floats, Floats]:
        """Each corrector's low and high limit. Set them as numbers, or as one for each corrector.

        Equal limits pin a corrector. Correctors that the design sets aside stay as they are. The
        first finite limit takes long to set, unless the controller was made with `limits`.
        """
        return self._limits

    @limits.setter
    def limits(self, limits: Limits) -> None:
        precision = self._precision
        low, high = precision.rounded_inwards(
            *checked_limits(limits, len(self.kicks), precision.largest_kick)
        )
        clearance = np.minimum(high, -low)
        if clearance[clearance.argmin()] < math.inf:
            self._prepare_limits()
        self._limits = read_only(low), read_only(high)
        for kernel, span in self._stages:
            lows, highs = low[span][kernel.correctors], high[span][kernel.correctors]
            kernel.states["low"][:], kernel.states["high"][:] = lows, highs
            half_span = float((highs / 2 - lows / 2).max())  # The whole one could overflow.
            kernel.settings["span"][0] = min(2 * half_span, precision.largest)
            kernel.settings["clearance"][0] = clearance[span].min()

    @property
    def kick_limit(self) -> float:
        return float(self._whole.kernels[0].settings["kick_limit"][0])

    @kick_limit.setter
    def kick_limit(self, limit: float) -> None:
        checked = limit if limit == math.inf else checks.positive("kick_limit", limit)
        for kernel in self._whole.kernels:
            kernel.settings["kick_limit"][:] = self._precision.rounded_down(np.array([checked]))

    @property
    def step_limit(self) -> float | Floats:
        """A number, or one for each corrector, as it was set."""
        return self._step_limit

    @step_limit.setter
    def step_limit(self, limit: ArrayLike) -> None:
        each = for_each_corrector("step_limit", limit, len(self.kicks))
        if not (least := each[each.argmin()]) > 0:
            raise SettingError("step_limit", f"must be above 0, not {least:g}")
        each = read_only(self._precision.rounded_down(each))
        self._step_limit = each if np.ndim(limit) else float(each[0])
        self._scatter("own_step_limit", each)
        for kernel, span in self._stages:
            kernel.settings["step_limit"][0] = each[span].min()

    @property
    def limited(self) -> int:
        """What acted in the latest step, as the sum of these.

        1: the kick limit. 2: the step limit. 4: a corrector is at one of its `limits`. 8: the
        others do not yet make up for it in full, because the step's time ran out. The same
        for the RF counts 16 times as much.
        """
        return int(self._whole.words[Word.LIMITED])

    @property
    def at_limit(self) -> NDArray[np.int8]:
        """For each corrector after the latest step, 1 at or above its high limit.

        Otherwise it is -1 at or below its low limit, and 0 between them or if it is set aside.
        """
        return self._gathered("at_limit", np.zeros(len(self.kicks), np.int8))

    @property
    def operating_point(self) -> Reals:
        """The kicks towards which the leak pulls, not counting the feed-forward.

        Setting them changes no kick at once.
        For a corrector that is set aside, it is always the kick in place.
        """
        return self._gathered("operating_point", self.kicks.copy())

    @operating_point.setter
    def operating_point(self, kicks: ArrayLike) -> None:
        self._scatter("operating_point", self._checked_kicks(kicks, "operating_point"))

    @property
    def feed_forward(self) -> Reals:
        """Kicks that are added to the loop's own, from each stage's next step on. Zero at first.

        They stay until they are set again: neither the leak nor a washout drains them. The loop
        corrects the orbit that they make like any other, so move the reference with a bump. What
        a limit holds back comes in when there is room. An open stage waits until it is closed,
        and correctors that the design sets aside get none.
        """
        return self._gathered("feed_forward", np.zeros_like(self.kicks))

    @feed_forward.setter
    def feed_forward(self, kicks: ArrayLike) -> None:
        self._feed(self.native.memory, self._checked_kicks(kicks, "feed_forward").ctypes)

    @property
    def applied_feed_forward(self) -> Reals:
        """The part of `kicks` that is feed-forward. The rest is the loop's own."""
        return self._gathered("fed", np.zeros_like(self.kicks))

    @property
    def closed_stages(self) -> tuple[bool, ...]:
        """For each stage, whether it steers. All do at first."""
        return tuple(map(bool, self._whole.closed))

    def open_stage(self, stage: int) -> None:
        """It keeps its kicks, and the others go on without it. Stages count from 0."""
        if len(self._stages) == 1:
            raise InputError("a design of one stage cannot open it: stop calling step")
        self._whole.closed[checks.whole("stage", stage, 0, len(self._stages) - 1)] = False

    def close_stage(self, stage: int, kicks: ArrayLike | None = None) -> None:
        """It starts from rest with its own kicks in place, or with these, so with no bump.

        The operating point moves only by as much as the kicks were moved meanwhile, so the stage
        still hands down what it held.
        """
        kernel, span = self._stages[checks.whole("stage", stage, 0, len(self._stages) - 1)]
        count, point = len(kernel.kicks), self.operating_point.copy()
        values = self._checked_kicks(kernel.kicks if kicks is None else kicks, "kicks", count)
        point[span] += values - kernel.kicks
        RESET(kernel.native.reset)(kernel.native.memory, values.ctypes)
        self.operating_point, self._whole.closed[stage] = point, True
        self.skip(0)  # This collects the kicks.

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
            self._scatter("fed", self.feed_forward)
        self._reset(self.native.memory, values.ctypes)

    def skip(self, frames: int = 1) -> None:
        """Let frames pass unread. The kicks stay, and the model and the lines keep time."""
        self._coast(self.native.memory, checks.whole("frames", frames, 0, 2**62))

    def take_over(self, other: "Controller") -> None:
        """Carry on where another controller of the same correctors and delay stands.

        The operating point and the feed-forward carry over, and the limits do not. A line that
        both reject stays rejected. One that is new here starts from rest.
        """
        if self._timing() != other._timing():
            raise InputError("a controller takes over only with the same correctors and delay")
        # This suits the correctors that the other had set aside.
        self.reset(other.kicks, other.applied_feed_forward)
        self._whole.words[Word.OLDEST] = other._whole.words[Word.OLDEST]
        self._whole.closed[:] = other._whole.closed
        stages = self._design.stages, other._design.stages
        for mine, theirs, new, old in zip(
            self._whole.kernels, other._whole.kernels, *stages, strict=True
        ):
            mine.take_over(new.loop, theirs, old.loop)

    def _timing(self) -> list[tuple[int, int, int]]:
        return [
            (len(kernel.kicks), len(kernel.delay_line), period)
            for kernel, period in zip(
                self._whole.kernels, self._design.actuators.periods, strict=True
            )
        ]

    def _scatter(self, state: str, values: Reals) -> None:
        for kernel, span in self._stages:
            kernel.states[state][:] = values[span][kernel.correctors]

    def _gathered(self, state: str, values: Reals) -> Reals:
        """`values` are kept for the correctors that are set aside."""
        for kernel, span in self._stages:
            values[span][kernel.correctors] = kernel.states[state]
        return read_only(values)

    def _prepare_limits(self) -> None:
        if not self._whole.kernels[-1].can_project:
            for kernel, stage in zip(self._whole.kernels, self._design.stages, strict=True):
                kernel.learn_to_project(inverse_metric(stage))

    def _checked_kicks(self, kicks: ArrayLike, what: str, count: int = 0) -> Reals:
        values = finite_vector(kicks, count or len(self.kicks), what)
        if np.abs(values).max() > (largest := self._precision.largest_kick):
            raise InputError(f"{what} must be within ±{largest:g}")
        return values.astype(self._precision.dtype)

    def _check_against_gain(self) -> None:
        """The code is made for this very processor, so try it before it moves a magnet."""
        # The second reading shows up anything that the first has left behind.
        for reading in np.random.default_rng(0).uniform(-1, 1, (2, self._design.response.bpms)):
            kicks = self._whole.step(reading)
            for (kernel, span), stage in zip(self._stages, self._design.stages, strict=True):
                gain, loop = stage.gain.matrix(), stage.loop
                first = loop.target.first_output / loop.actuator.first_output
                size = max(abs(first), kernel.settings["filter_gain"].item())
                error = np.abs(kicks[span] + first * (gain @ reading)).max() / size
                if not error <= self._precision.tolerance * np.linalg.norm(gain):
                    raise RuntimeError(
                        f"the {kernel.name} kernel disagrees with its gain by {error:g}"
                    )
            self.reset()
