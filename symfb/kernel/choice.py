"""Which kernel runs a gain fastest, and on how much of its symmetry.

The choice comes from counts, not from a timed trial, so a design always gives the same kicks on
the same machine. `benchmarks/kernel_choice.py` compares it with measurement.
"""

from collections.abc import Iterator

import numpy as np

from symfb.errors import SettingError
from symfb.gain import Gain
from symfb.kernel.fourier import family_network
from symfb.kernel.processor import Processor
from symfb.symmetry import Action, Family, Symmetry, no_symmetry

KERNELS = ("dense", "fused", "fftw")

# Costs, in vector multiply-adds.
_COEFFICIENT_LOAD = 1.5
_PRODUCT_START = 8
_STORE = 2
_SPILL = 1.5  # on a network whose values do not all fit the registers
_SLOT_VECTOR = 7  # half of a copy in, a copy out and the filter
_SCATTERED_COPY = 1
_FFTW_CALLS = 650
_FFTW_POINT = 0.65  # for each device, times the sum of the cell count's prime factors
_DEAREST_FACTOR = 120  # FFTW turns a larger prime into a convolution


def choose_kernel(
    gain: Gain, processor: Processor, kernels: tuple[str, ...]
) -> tuple[str, Symmetry]:
    """One of `kernels`, and as much of the symmetry as it pays to use."""
    dense = no_symmetry((len(gain.bpms.used), len(gain.correctors.used)))
    rest, options = _irregular_cost(gain, processor), []
    if "dense" in kernels:
        options.append((_fused_cost(dense, processor), "dense", dense))
    if "fused" in kernels:
        for used in subgroups(gain.symmetry):
            options.append((rest + _fused_cost(used, processor), "fused", used))
    rotation = gain.symmetry.without_mirror()
    cycles = {family.cycle for family in _families(rotation)}
    if "fftw" in kernels and len(cycles) == 1 and (cells := cycles.pop()) > 1:
        options.append((rest + _fftw_cost(rotation, cells, processor), "fftw", rotation))
    if not options:
        raise SettingError("kernel", f"fftw needs repeated cells, which {gain.symmetry.name} lacks")
    return min(options, key=lambda option: option[0])[1:]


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


def _irregular_cost(gain: Gain, processor: Processor) -> float:
    if gain.placements is None:
        return 0.0
    bpms, correctors = gain.bpms, gain.correctors
    dots, columns = gain.rank + len(correctors.border), gain.rank + len(bpms.border)
    loads = dots * processor.vectors(len(bpms.slots))
    loads += columns * processor.vectors(len(correctors.slots) + len(correctors.border))
    jumps = sum(int(np.count_nonzero(abs(np.diff(side.slots)) != 1)) for side in (bpms, correctors))
    return _COEFFICIENT_LOAD * loads + _PRODUCT_START * dots + _SCATTERED_COPY * jumps


def _fused_cost(symmetry: Symmetry, processor: Processor) -> float:
    cost = 0.0
    for family in _families(symmetry):
        per_vector = _SLOT_VECTOR * family.size + _transform_cost(family, processor)
        cost += per_vector * processor.vectors(family.orbits)
    for mode, bpms, _ in symmetry.blocks:
        outputs = symmetry.correctors.segments[mode]
        vectors = sum(processor.vectors(family.orbits) for family, _ in outputs)
        loads = bpms * vectors * (2 if mode.kind == "complex" else 1)
        cost += loads * max(mode.parts, _COEFFICIENT_LOAD)
        products = _PRODUCT_START * len(outputs) + _STORE * mode.parts * vectors
        cost += products * len(symmetry.bpms.segments[mode])
    return cost


def _transform_cost(family: Family, processor: Processor) -> float:
    if family.size == 1:
        return 0
    if not (network := family_network(family)):
        return family.size**2
    spill = _SPILL if family.size > processor.registers else 1
    return spill * len(network.sums) + _STORE * family.size


def _fftw_cost(symmetry: Symmetry, cells: int, processor: Processor) -> float:
    factors, rest = 0, cells
    for factor in range(2, cells + 1):
        while rest % factor == 0:
            factors, rest = factors + min(factor, _DEAREST_FACTOR), rest // factor
    bpms, correctors = symmetry.shape
    blocks = 2 * processor.vectors(cells + 1) * (bpms // cells) * (correctors // cells)
    slots = _SLOT_VECTOR * processor.vectors(bpms + correctors)
    return _FFTW_CALLS + _FFTW_POINT * (bpms + correctors) * factors + blocks + slots
