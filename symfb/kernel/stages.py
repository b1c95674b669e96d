"""From a design's stages to one step that is ready to run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Floats, read_only
from symfb.gain import Gain
from symfb.kernel import python_abi
from symfb.kernel.build import Kernel, aligned_zeros, build_kernel, entry_points
from symfb.kernel.cascade import ROOM_FOR_FIELDS, plan_cascade
from symfb.kernel.cascade_codegen import LIMITS, Link, generate_cascade, header_size, link_word
from symfb.kernel.jit import compile_module
from symfb.kernel.native import Native
from symfb.kernel.precision import Precision
from symfb.kernel.processor import this_processor
from symfb.kernel.slow_path import SlowPath
from symfb.kernel.workspace import Reals
from symfb.loop import Loop
from symfb.stage import Stage


@dataclass(frozen=True, eq=False)
class Stages:
    """The whole step, and each stage's kernel. `closed` has a flag for each, if there are more."""

    step: python_abi.Step
    native: Native
    kicks: Reals
    words: NDArray[np.uint64]
    kernels: tuple[Kernel, ...]
    closed: NDArray[np.uint64]
    effects: tuple[Kernel, ...] = ()
    joint_memory: Reals | None = None  # the cascade's own


def build_stages(stages: Sequence[Stage], name: str, precision: Precision) -> Stages:
    """`name` chooses the arrays' kernels. The others follow it only to `dense`."""
    if len(stages) == 1:
        one = build_kernel(stages[0].gain, stages[0].loop, name, precision)
        return Stages(one.step, one.native, one.kicks, one.words, (one,), np.ones(1, np.uint64))

    def build(gain: Gain, loop: Loop | None, *, is_array: bool) -> Kernel:
        return build_kernel(gain, loop, name if is_array or name == "dense" else "auto", precision)

    processor = this_processor().working_in(precision)
    cascade, gains = plan_cascade(stages, processor.lanes, precision)
    kernels = tuple(
        build(gain.own, stage.loop, is_array=not stage.is_rf)
        for stage, gain in zip(stages, gains, strict=True)
    )
    effects = [build(one.effect, None, is_array=False) if one.effect else None for one in gains]
    for gain, effect in zip(gains, effects, strict=True):
        if gain.effect and effect:
            _check_product(effect, gain.effect.matrix(), precision)
    memory = aligned_zeros(header_size(cascade) + cascade.variables, precision)
    header, variables = np.split(memory, [header_size(cascade)])
    words, limits = header.view(np.uint64), header[-len(LIMITS) :]
    least = min(kernel.settings["reading_limit"].item() for kernel in kernels)
    limits[:] = least / ROOM_FOR_FIELDS, precision.largest_kick
    for index, (kernel, effect) in enumerate(zip(kernels, effects, strict=True)):
        for link, value in _links(kernel, effect).items():
            words[link_word(index, link)] = value
    kicks = read_only(variables[cascade.output.start :][: cascade.output.length])
    addresses = compile_module(generate_cascade(cascade), processor)
    slow_path = SlowPath(stages[0].gain.bpms, limits[:1])
    step, native = entry_points(addresses, memory, kicks, slow_path, kernels, effects)
    closed = words[link_word(0) : link_word(len(stages)) : len(Link)]
    return Stages(step, native, kicks, words, kernels, closed, tuple(filter(None, effects)), memory)


def _links(kernel: Kernel, effect: Kernel | None) -> dict[Link, int]:
    own = (Link.MEMORY, Link.STEP, Link.COAST, Link.RESET, Link.FEED_FORWARD, Link.KICKS)
    links = {Link.CLOSED: 1} | {link: getattr(kernel.native, link.name.lower()) for link in own}
    for link in (Link.MODEL, Link.OPERATING_POINT):
        links[link] = kernel.states[link.name.lower()].ctypes.data
    if effect:
        links[Link.EFFECT_MEMORY], links[Link.EFFECT_STEP] = (
            effect.native.memory,
            effect.native.step,
        )
        links[Link.EFFECT_ORBIT] = effect.native.kicks
    return links


def _check_product(kernel: Kernel, matrix: Floats, precision: Precision) -> None:
    """A controller's first step tries the other kernels, but not this one."""
    values = np.random.default_rng(0).uniform(-1, 1, matrix.shape[1])
    error = np.abs(kernel.step(values) - matrix @ values).max()
    if not error <= precision.tolerance * np.linalg.norm(matrix):
        raise RuntimeError(f"the {kernel.name} kernel disagrees with its effect by {error:g}")
