"""The whole step's speed beside a bare dense product, as ratios within one run."""

import math
from dataclasses import dataclass
from timeit import Timer

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from symfb.controller import Controller
from symfb.design import Design
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.response import Response
from symfb.symmetry import block_circulant

_ROUNDS = 21
_SECONDS_A_ROUND = 0.01


@dataclass(frozen=True)
class Timing:
    """Median times of one call, in microseconds."""

    kernel: str
    dot_us: float
    step_us: float

    @property
    def ratio(self) -> float:
        return self.dot_us / self.step_us


def random_design(cells: int, block: int, *, mirror: bool = False) -> Design:
    """A random block-circulant ring with its exact inverse, at a delay of 8."""
    devices = cells * block
    symmetry = block_circulant(cells, (devices, devices), mirror=mirror)
    values = np.random.default_rng(0).standard_normal(symmetry.coefficients)
    matrix = symmetry.expand(values) + 4 * math.sqrt(devices) * np.eye(devices)
    gain = Gain.from_matrix(np.linalg.inv(matrix), symmetry)
    return Design(Response(matrix), gain, Loop(delay=8))


def time_step(design: Design, kernel: str = "auto") -> Timing:
    """Time `np.dot` and `Controller.step` in turns, so that both meet the same noise."""
    gain = design.gain_matrix()
    controller = Controller(design, kick_limit=1e30, kernel=kernel)
    names = {
        "dot": np.dot,
        "gain": gain,
        "out": np.empty(len(gain)),
        "controller": controller,
        "orbit": np.random.default_rng(0).standard_normal(gain.shape[1]),
    }
    timers = [
        Timer("dot(gain, orbit, out)", globals=names),
        Timer("controller.step(orbit)", globals=names),
    ]
    with threadpool_limits(1):
        calls = [math.ceil(_SECONDS_A_ROUND * 10 / min(timer.repeat(3, 10))) for timer in timers]
        rounds = [
            [timer.timeit(count) / count for timer, count in zip(timers, calls, strict=True)]
            for _ in range(_ROUNDS)
        ]
    dot_us, step_us = 1e6 * np.median(rounds, axis=0)
    return Timing(controller.kernel, float(dot_us), float(step_us))


def blas_name() -> str:
    """The library behind `np.dot`, with the kernel that it chose."""
    for library in threadpool_info():
        if library["user_api"] == "blas":
            words = (library.get(key) for key in ("internal_api", "version", "architecture"))
            return " ".join(filter(None, words))
    return "an unknown BLAS"
