"""Generated designs with empty slots, a border, a low-rank rest and weights."""

import numpy as np

from symfb import Design, Gain, Response, parse_symmetry
from symfb.gain import Irregular
from symfb.placement import EMPTY, Placement


def irregular_design(seed, loop, cells=4, blocks=(5, 3), rank=2, border=2, empty=2, aside=1):
    """A random gain, and a ring that it is stable on. Also its matrix, entry by entry."""
    random = np.random.default_rng(seed)
    name = f"bc-cs:{cells}" if seed % 2 else f"bc:{cells}"
    symmetry = parse_symmetry(name, (cells * blocks[0], cells * blocks[1]))

    def placement(count):
        holes = random.permutation(count)[: min(empty, count - 1)]
        regular = count - len(holes)
        order = random.permutation if seed % 3 else np.arange
        devices = order(regular + border + aside)
        slots = np.full(count, EMPTY)
        slots[np.setdiff1d(range(count), holes)] = devices[:regular]
        weights = random.uniform(0.5, 2, len(devices)) if seed % 5 == 0 else None
        return Placement(len(devices), slots, devices[regular : regular + border], weights)

    bpms, correctors = map(placement, symmetry.shape)
    m, n = len(bpms.regular), len(correctors.regular)
    rest = Irregular(
        *map(random.standard_normal, [(n + border, border), (border, m), (n, rank), (rank, m)])
    )
    gain = Gain(symmetry, random.standard_normal(symmetry.coefficients), (bpms, correctors), rest)

    def pick(side, devices):
        return np.equal.outer(range(side.devices), devices).astype(float)

    expected = (
        pick(correctors, correctors.slots)
        @ symmetry.expand(gain.values).T
        @ pick(bpms, bpms.slots).T
        + pick(correctors, correctors.regular) @ rest.left @ rest.right @ pick(bpms, bpms.regular).T
        + pick(correctors, correctors.border) @ rest.border_rows @ pick(bpms, bpms.regular).T
        + pick(correctors, correctors.used) @ rest.border_columns @ pick(bpms, bpms.border).T
    )
    if bpms.weights is not None:
        expected *= np.outer(correctors.weights, bpms.weights)
    return Design.of(Response(np.linalg.pinv(expected, rcond=1e-6)), gain, loop), expected
