"""Moving values between the devices' own order and their slots."""

from collections import defaultdict

import numpy as np

from symfb.arrays import Indices
from symfb.kernel.program import Gather, Run, Table, merged

# Picks beyond this many make the code too long, and a table takes over.
_MOST_PICKS = 1024


def plan_copies(sources: Indices, targets: Indices, readable: int, lanes: int) -> tuple[Run, ...]:
    """target[targets] = source[sources], where the source has `readable` numbers.

    Other lanes of the target's vectors may be set to zero.
    """
    vectors: dict[int, list[int | None]] = defaultdict(lambda: [None] * lanes)
    for target, source in sorted(zip(targets.tolist(), sources.tolist(), strict=True)):
        vectors[target - target % lanes][target % lanes] = source
    alike = defaultdict(list)
    for target, picks in vectors.items():
        used = [pick for pick in picks if pick is not None]
        first = min(used)
        last_window = min(max(used), readable - lanes) - first if readable >= lanes else None
        gather = Gather(
            tuple(pick if pick is None else pick - first for pick in picks), last_window
        )
        alike[gather].append(Run(gather, (first, target)))
    runs = merged(run for group in alike.values() for run in group)
    if len(runs) * lanes <= _MOST_PICKS:
        return runs
    order = np.argsort(targets)
    return (Run(Table(tuple(sources[order].tolist()), tuple(targets[order].tolist())), (0, 0)),)
