"""A symmetric gain with devices switched off or on, by an update of low rank and with no search.

Without a BPM, the dense gain acts as it did on the other BPMs' best prediction of that reading.
Without a corrector, the others make its kick as well as they can. Each is one rank, and serves a
symmetric gain as well.
"""

from dataclasses import replace

import numpy as np

from symfb.arrays import Floats, Indices
from symfb.gain import Gain, Irregular
from symfb.placement import EMPTY, Placement
from symfb.stability import certify
from symfb.stage import Stage
from tuning.analysis.nyquist import margins
from tuning.selection import Selection

_MOST_CHANGES = 8  # devices. After more, a search finds a cheaper gain.
_UNLIKE = 0.5
_NEGLIGIBLE = 0.3  # of the gain's own distance from dense
_SLIGHT = 1e-3  # of the gain
_ROUNDING = 1e-9
_KEPT_MARGIN = 0.8
_POWER_STEPS = 30


def updated(stage: Stage, selection: Selection) -> Stage | None:
    """Return the stage with the selection's devices, or None if that takes a search."""
    old = stage.gain
    was = old.correctors.factors > 0, old.bpms.factors > 0
    now = selection.matrix.any(axis=0), selection.matrix.any(axis=1)
    added, gone = (
        [np.flatnonzero(a & ~b) for a, b in zip(*pair, strict=True)]
        for pair in ((now, was), (was, now))
    )
    is_plain = stage.regularisation and stage.modes is None and stage.other_eigenvalues is None
    if (
        not is_plain
        or old.symmetry.name == "none"
        or sum(map(len, (*added, *gone))) > _MOST_CHANGES
    ):
        return None
    before, gain = stage.weighted_pair()
    either = np.where(before != 0, before, selection.matrix)
    if _is_crossed(added, gone):
        return None
    damping = stage.regularisation * _largest_singular_value(either)
    dense = _damped_inverse(either, damping)
    error = gain - (_damped_inverse(before, damping) if any(map(len, added)) else dense)
    wanted = _without(dense + error, dense, either, *gone)
    negligible = float(_NEGLIGIBLE * np.linalg.norm(error) + _SLIGHT * np.linalg.norm(dense))
    kept = old.without(gone[1], gone[0])
    new = _holding(kept, wanted, added, sum(map(len, gone)), negligible)
    if new.coefficients >= now[0].sum() * now[1].sum():
        return None
    notes = (*selection.response.notes, *selection.notes)
    result = replace(stage, gain=new, method="fitted", notes=notes, report={})
    if not certify([result]).stable:
        return None
    phase_deg, old_deg = (margins(one.eigenvalues, one.loop).phase_deg for one in (result, stage))
    return (
        result
        if phase_deg >= min(stage.request.min_phase_margin_deg, _KEPT_MARGIN * old_deg)
        else None
    )


def _is_crossed(added: list[Indices], gone: list[Indices]) -> bool:
    """Whether a new device's response to one that goes is needed, which neither matrix has."""
    return bool((added[0].size and gone[1].size) or (added[1].size and gone[0].size))


def _largest_singular_value(matrix: Floats) -> float:
    vector = np.random.default_rng(0).standard_normal(matrix.shape[1])
    for _ in range(_POWER_STEPS):
        vector = matrix.T @ (matrix @ (vector / np.linalg.norm(vector)))
    return float(np.sqrt(np.linalg.norm(vector)))


def _damped_inverse(matrix: Floats, damping: float) -> Floats:
    gram = matrix.T @ matrix + damping**2 * np.eye(matrix.shape[1])
    return np.asarray(np.linalg.solve(gram, matrix.T))


def _without(
    gain: Floats, dense: Floats, matrix: Floats, correctors: Indices, bpms: Indices
) -> Floats:
    """Return the gain with zeros for these devices, and the others making up for them."""
    unexplained = np.eye(len(matrix))[bpms] - matrix[bpms] @ dense
    prediction = np.linalg.solve(unexplained[:, bpms], unexplained)
    gain, dense = (one - one[:, bpms] @ prediction for one in (gain, dense))
    unseen = np.eye(len(gain))[:, correctors] - dense @ matrix[:, correctors]
    return np.asarray(gain - unseen @ np.linalg.solve(unseen[correctors], gain[correctors]))


def _holding(
    kept: Gain, wanted: Floats, added: list[Indices], more: int, negligible: float
) -> Gain:
    """Return the `wanted` matrix on the same symmetric part, with `more` ranks than it had."""
    symmetric = kept.symmetric_part()
    correctors = _seated(
        kept.correctors, added[0], symmetric[:, kept.bpms.filled], wanted[:, kept.bpms.regular]
    )
    bpms = _seated(
        kept.bpms, added[1], symmetric[correctors.filled].T, wanted[correctors.regular].T
    )
    regular = wanted[np.ix_(correctors.regular, bpms.regular)]
    rest = regular - symmetric[np.ix_(correctors.filled, bpms.filled)]
    count = sum(map(len, added))
    probes = np.random.default_rng(0).standard_normal(
        (rest.shape[1], kept.rank + more + 2 * count + 2)
    )
    basis = np.linalg.qr(rest @ probes)[0]
    left, sizes, right = np.linalg.svd(basis.T @ rest, full_matrices=False)
    # A device that returns takes away the rank that it brought, but for the gain's own error.
    is_spare = (np.arange(len(sizes)) >= kept.rank + more - count) & (sizes < negligible)
    rank = np.count_nonzero(~is_spare & (sizes > _ROUNDING * np.linalg.norm(regular)))
    irregular = Irregular(
        wanted[np.ix_(correctors.used, bpms.border)],
        wanted[np.ix_(correctors.border, bpms.regular)],
        basis @ left[:, :rank] * sizes[:rank],
        right[:rank],
    )
    return replace(kept, placements=(bpms, correctors), irregular=irregular)


def _seated(side: Placement, devices: Indices, of_slots: Floats, of_devices: Floats) -> Placement:
    """Give each device the empty slot whose entries are like its own, or else the border."""
    slots, border = side.slots.copy(), list(side.border)
    for device in devices:
        misses = np.linalg.norm(of_slots - of_devices[device], axis=1)
        best = np.where(slots == EMPTY, misses, np.inf).argmin()
        if slots[best] == EMPTY and misses[best] < _UNLIKE * np.linalg.norm(of_devices[device]):
            slots[best] = device
        else:
            border.append(device)
    return replace(side, slots=slots, border=np.array(border, np.intp))
