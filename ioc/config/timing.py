"""Whether a design was proven for the link that is to run it."""

import math
from dataclasses import replace

from symfb.design import Design
from symfb.errors import InputError, UnstableDesignError


def check_timing(design: Design, plane: str, sample_hz: float, delay: int) -> None:
    """A design's proof of stability holds only for the loop that it was made for."""
    if design.response.plane not in (plane, None):
        raise InputError(f"the design is for the {design.response.plane} plane")
    if design.loop.delay != delay or not math.isclose(design.loop.sample_hz, sample_hz):
        raise InputError(
            f"the design is for {design.loop.sample_hz:g} Hz and delay {design.loop.delay}, but "
            f"[link] has {sample_hz:g} Hz and delay {delay}: tune it again with "
            f"--sample-hz {sample_hz:g} --delay {delay}"
        )


def check_own_clock(design: Design) -> None:
    """Each move waits for its answer, so the loop that runs is the design's with no delay."""
    if any(stage.loop.reject_hz for stage in design.stages):
        raise InputError('with clock = "own", no line can be rejected: tune without --reject-hz')
    rate = design.loop.sample_hz
    if design.stages[1:] and min(stage.loop.actuator_hz for stage in design.stages) < rate:
        raise InputError(
            f'with clock = "own", each move has settled before the next, so stages need '
            f"--actuator-hz of at least {rate:g}"
        )
    if any(stage.loop.delay for stage in design.stages) and not design.is_unmeasured:
        try:
            _without_delay(design)
        except UnstableDesignError as error:
            raise InputError(f'with clock = "own", {error}') from None


def _without_delay(design: Design) -> Design:
    return Design(tuple(replace(one, loop=replace(one.loop, delay=0)) for one in design.stages))
