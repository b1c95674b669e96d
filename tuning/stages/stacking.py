"""One tuned array on top of a design."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import UnstableDesignError
from symfb.loop import Loop
from symfb.request import WASHOUT_HZ
from symfb.response import Response
from symfb.stability import are_stable, certify, choices
from symfb.stage import Stage
from tuning.stages.rf import rf_stage


def default_washout_hz(loop: Loop, below: Loop) -> float:
    """The array hands down only what the one below rejects well."""
    return min(WASHOUT_HZ, below.most_washout_hz, loop.most_washout_hz)


def stacked(array: Stage, below: Design, washout_hz: float) -> Design:
    """The array over the design, with the cheapest effect that passes the exact test."""
    from tuning.stages.effect import cheap_effect  # The IOC needs only the tests here.

    effect = cheap_effect(array, replace(array.loop, washout_hz=washout_hz), below)
    if effect:
        with suppress(UnstableDesignError):
            return on_all_rings(Design((array.over(washout_hz, effect), *below.stages)))
    try:
        return on_all_rings(Design((array.over(washout_hz), *below.stages)))
    except UnstableDesignError as error:
        raise UnstableDesignError(
            f"over the design below, {error}; try a lower washout, more regularisation, or a lower "
            "bandwidth below"
        ) from None


def restacked(base: Design, arrays: Sequence[Stage], rf: tuple[Response, Loop] | None) -> Design:
    """`base` with these in the place of its arrays, and an RF stage for this dispersion and loop.

    An effect is kept if nothing that it depends on has changed.
    """
    slowest = arrays[-1]
    design = Design((slowest, rf_stage(slowest, *rf)) if rf else (slowest,))
    is_kept = slowest.gain is base.slowest_array.gain
    for array, old in reversed(list(zip(arrays[:-1], base.stages, strict=False))):
        washout_hz = min(old.loop.washout_hz, array.loop.most_washout_hz)
        is_kept = is_kept and array.gain is old.gain
        if is_kept:
            design = Design((array.over(washout_hz, old.effect), *design.stages))
        else:
            design = stacked(array, design, washout_hz)
    return design


def on_all_rings(design: Design) -> Design:
    """Raises `UnstableDesignError` unless it is stable on the other rings that it is meant for."""
    others = design.stages[0].other_eigenvalues
    if others is not None and not are_stable(others, design.loop):
        raise UnstableDesignError("the closed loop is unstable on a ring that it is meant for")
    for name, changed, matrices in _other_rings(design):
        for choice in choices(len(matrices)):
            if choice[1:] and changed in choice:
                plant = np.hstack([matrices[at] for at in choice])
                if not certify([design.stages[at] for at in choice], plant=plant).stable:
                    raise UnstableDesignError(f"the stages are not stable together on {name}")
    return design


def _other_rings(design: Design) -> Iterator[tuple[str, int, list[Floats]]]:
    """Each has another matrix for one stage."""
    own = [stage.response.matrix for stage in design.stages]
    for at, stage in enumerate(design.stages):
        for name, matrix in stage.also.items():
            yield name, at, [*own[:at], np.nan_to_num(matrix), *own[at + 1 :]]
