"""Which kernel runs a gain fastest, and on how much of its symmetry.

The choice comes from counts, not from a timed trial, so a design always gives the same kicks on
the same machine. `benchmarks/kernel_choice.py` compares it with measurement.
"""

from collections.abc import Iterator

import numpy as np

from symfb.errors import SettingError
from symfb.gain import Gain
from symfb.kernel.costs import step_cost
from symfb.kernel.precision import Precision
from symfb.kernel.processor import Processor
from symfb.symmetry import Action, Family, Symmetry, no_symmetry

KERNELS = ("dense", "fused", "fftw")

# The counts can be out by about this much, and a step must never be slower than the dense one.
_LEAST_ADVANTAGE = 1.2


def choose_kernel(
    gain: Gain, kernels: tuple[str, ...], processor: Processor, precision: Precision
) -> tuple[str, Symmetry]:
    """One of `kernels`, and as much of the symmetry as it pays to use."""
    options = []
    if "dense" in kernels:
        options.append(("dense", no_symmetry((len(gain.bpms.used), len(gain.correctors.used)))))
    if "fused" in kernels:
        options += [("fused", used) for used in subgroups(gain.symmetry)]
    rotation = gain.symmetry.without_mirror()
    cycles = {family.cycle for family in _families(rotation)}
    if "fftw" in kernels and len(cycles) == 1 and cycles != {1}:
        options.append(("fftw", rotation))
    if not options:
        raise SettingError("kernel", f"fftw needs repeated cells, which {gain.symmetry.name} lacks")

    def cost(option: tuple[str, Symmetry]) -> float:
        handicap = 1 if option[0] == "dense" else _LEAST_ADVANTAGE
        return handicap * step_cost(gain, *option, processor, precision)

    return min(options, key=cost)


def subgroups(symmetry: Symmetry) -> Iterator[Symmetry]:
    """Several cells taken as one fill the vectors better, and so may leaving out the mirror."""
    cells = max(family.cycle for family in _families(symmetry))
    sides = symmetry.bpms, symmetry.correctors
    rotations = [np.arange(len(side)) for side in sides]
    for joined in range(1, max(cells + symmetry.mirrored, 2)):
        rotations = [side.rotation[moved] for side, moved in zip(sides, rotations, strict=True)]
        if cells % joined == 0:
            yield Symmetry(symmetry.name, *map(Action, rotations))
            if symmetry.mirrored:
                yield Symmetry(symmetry.name, *map(Action, rotations, (s.mirror for s in sides)))


def _families(symmetry: Symmetry) -> tuple[Family, ...]:
    return symmetry.bpms.families + symmetry.correctors.families
