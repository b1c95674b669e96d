"""Clocks. Work is a function that does something `count` times."""

import math
from collections.abc import Callable, Mapping
from time import perf_counter, perf_counter_ns
from timeit import Timer

import numpy as np
from threadpoolctl import threadpool_limits

from symfb.arrays import Floats
from symfb.controller import Controller
from symfb.kernel.build import aligned_zeros
from symfb.kernel.precision import named_precision
from symfb.kernel.workspace import Reals

Work = Callable[[int], object]

_ROUNDS = 41
_SECONDS_A_TURN = 0.004
_SINGLE_STEPS = 50_000


def random_orbit(bpms: int, precision: str) -> Reals:
    return _aligned(np.random.default_rng(0).standard_normal(bpms), precision)


def stepping(controller: Controller) -> Work:
    orbit = random_orbit(controller.design.response.bpms, controller.precision)
    return Timer("c.step(orbit)", globals={"c": controller, "orbit": orbit}).timeit


def multiplying(gain: Floats, precision: str) -> Work:
    """A bare `np.dot`, on arrays as well aligned as the step's own."""
    names = {
        "dot": np.dot,
        "gain": _aligned(gain, precision),
        "orbit": random_orbit(gain.shape[1], precision),
        "out": _aligned(np.zeros(len(gain)), precision),
    }
    return Timer("dot(gain, orbit, out=out)", globals=names).timeit


def in_turns(works: Mapping[str, Work]) -> dict[str, float]:
    """Median microseconds for one of each. They take turns, so that all meet the same noise."""
    with threadpool_limits(1):
        counts = {name: _count_for_a_turn(work) for name, work in works.items()}
        rounds = [
            [_seconds_each(work, counts[name]) for name, work in works.items()]
            for _ in range(_ROUNDS)
        ]
    return dict(zip(works, (1e6 * np.median(rounds, axis=0)).tolist(), strict=True))


def single_steps(controller: Controller) -> Floats:
    """Microseconds for each of many steps, with one reading of the clock in each."""
    orbit = random_orbit(controller.design.response.bpms, controller.precision)
    clock, step, times = perf_counter_ns, controller.step, np.zeros(_SINGLE_STEPS)
    for index in range(_SINGLE_STEPS):
        start = clock()
        step(orbit)
        times[index] = clock() - start
    return times / 1e3


def _aligned(values: Floats, precision: str) -> Reals:
    copy = aligned_zeros(values.size, named_precision(precision)).reshape(values.shape)
    copy[...] = values
    return copy


def _seconds_each(work: Work, count: int) -> float:
    work(1)  # The turn before has filled the caches with its own numbers.
    start = perf_counter()
    work(count)
    return (perf_counter() - start) / count


def _count_for_a_turn(work: Work) -> int:
    count = 1
    while (each := min(_seconds_each(work, count) for _ in range(3))) * count < _SECONDS_A_TURN / 8:
        count *= 4
    return math.ceil(_SECONDS_A_TURN / each)
