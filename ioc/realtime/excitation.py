"""A measurement's sines: one period in a table, which the core adds to one stage's kicks.

With the loop closed they go to the feed-forward input. With it open, the correctors follow them
about their targets. They end by themselves, and at any fault.
"""

import numpy as np

from ioc.realtime.layout import corrector_at
from symfb.native.language import Record, compiled, numbers, reals
from symfb.native.memory import record

EXCITATION = record(
    reals="level motion  # the factor on the table, and the rms orbit that it is to add",
    words="""
    table rows  # its address, and its length. It has a column for each of the stage's actuators.
    first count  # those actuators
    hold  # the frames for which a row lasts
    start frames  # the counter of its first frame, and for how many it is played
    active  # It has begun, and nothing has ended it. After its frames, it adds nothing.
    fed  # The controller's feed-forward may still contain some of it.
    kicks  # the address of room for a value for each actuator
    """,
)

_EARLIEST = 0.9  # of a slower stage's frame, so that the frames' jitter makes no row late


@compiled
def excited_feed_forward(core: Record) -> int:
    """Add this frame's sines to the feed-forward. Return the address of the sum."""
    kicks = reals(core.excitation.kicks, core.corrector_count)
    for index in range(core.corrector_count):
        kicks[index] = corrector_at(core.correctors, index).feed_forward
    _add_sines(core)
    core.excitation.fed = core.excitation.active
    return int(core.excitation.kicks)


@compiled
def excite_open_loop(core: Record, now: float) -> bool:
    """Put the targets and this frame's sines in `output`. Return whether it is to be sent."""
    if core.interlocks.beam_fault or core.interlocks.signal_fault or core.frame.fault:
        return False
    kicks = reals(core.excitation.kicks, core.corrector_count)
    for index in range(core.corrector_count):
        kicks[index] = corrector_at(core.correctors, index).target
    _add_sines(core)
    for index in range(core.corrector_count):
        corrector = corrector_at(core.correctors, index)
        is_due = now - corrector.move_time >= _EARLIEST * corrector.write_seconds
        commanded, most = corrector.commanded, corrector.step_limit if is_due else 0.0
        corrector.output = min(max(kicks[index], commanded - most), commanded + most)
        corrector.to_write = corrector.output != commanded
        corrector.move_time = now if corrector.to_write else corrector.move_time
    return True


@compiled
def _add_sines(core: Record) -> None:
    excitation = core.excitation
    frame = core.frame.counter - excitation.start
    if excitation.active and 0 <= frame < excitation.frames:
        count, level = excitation.count, excitation.level
        row = frame // excitation.hold % excitation.rows
        sines = numbers(excitation.table + 4 * count * row, count, np.float32)
        kicks = reals(excitation.kicks + 8 * excitation.first, count)
        for index in range(count):
            kicks[index] += level * sines[index]
