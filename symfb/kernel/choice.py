"""Which kernel runs a gain fastest, and on how much of its symmetry.

The choice comes from counts, not from a timed trial, so a design always gives the same kicks on
the same machine. `benchmarks/kernel_choice.py` compares it with measurement.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from symfb.errors import SettingError
from symfb.gain import Gain
from symfb.kernel.fourier import family_network
from symfb.kernel.processor import Processor
from symfb.symmetry import Action, Family, Symmetry, no_symmetry

KERNELS = ("dense", "fused", "fftw")

# The counts can be out by about this much, and a step must never be slower than the dense one.
_LEAST_ADVANTAGE = 1.2

# Costs, in vector multiply-adds at the processor's peak. They are a least-squares fit to timings of
# every kernel and subgroup, on real and random rings.
_CALL = 280
_FILTER = 28  # for each vector of correctors
_COPY = 4  # for each vector of slots
_JUMP = 3.2  # where the next slot's device is too far away to come with the same load
_COEFFICIENT = 1.0
_MULTIPLY_ADD = 0.4  # most hide behind the coefficients' loads
_BROADCAST = 1.8
_SUM_ACROSS_LANES = 11
_NETWORK_SUM = 1.8
_SPILLING_SUM = 2.9  # in a network whose values do not all fit the registers
_BASIS_ENTRY = 1.5
_FFTW_CALLS = 700
_FFTW_POINT = 1.3  # for each device, times the sum of the cell count's prime factors
_DEAREST_FACTOR = 120  # FFTW turns a larger prime into a convolution

# Constants start to fall out of the first cache at this size, and are all out at twice that.
_FIRST_CACHE_BYTES = 24 * 1024
_SECOND_CACHE_BYTES = 768 * 1024
_BYTE_FROM_SECOND_CACHE = 0.02
_BYTE_FROM_MEMORY = 0.2


def choose_kernel(
    gain: Gain, kernels: tuple[str, ...], processor: Processor
) -> tuple[str, Symmetry]:
    """The fastest of some `KERNELS` for a gain, and as much of its symmetry as pays to use."""
    options = []
    if "dense" in kernels:
        options.append(("dense", no_symmetry((len(gain.bpms.used), len(gain.correctors.used)))))
    if "fused" in kernels:
        options += [("fused", used) for used in _subgroups(gain.symmetry)]
    rotation = gain.symmetry.without_mirror()
    cycles = {family.cycle for family in _families(rotation)}
    if "fftw" in kernels and len(cycles) == 1 and cycles != {1}:
        options.append(("fftw", rotation))
    if not options:
        raise SettingError("kernel", f"fftw needs repeated cells, which {gain.symmetry.name} lacks")

    def cost(option: tuple[str, Symmetry]) -> float:
        handicap = 1 if option[0] == "dense" else _LEAST_ADVANTAGE
        return handicap * _cost(gain, *option, processor)

    return min(options, key=cost)


def _subgroups(symmetry: Symmetry) -> Iterator[Symmetry]:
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


@dataclass
class _Tally:
    processor: Processor
    cost: float = _CALL
    constants: int = 0

    def multiply(self, vectors: int, uses: int = 1) -> None:
        self.cost += vectors * (_COEFFICIENT + uses * _MULTIPLY_ADD)
        self.constants += vectors * self.processor.lanes


def _cost(gain: Gain, kernel: str, symmetry: Symmetry, processor: Processor) -> float:
    tally = _Tally(processor)
    tally.cost += _FILTER * processor.vectors(len(gain.correctors.used))
    if kernel != "dense":
        _add_irregular(tally, gain, symmetry)
    (_add_fftw if kernel == "fftw" else _add_fused)(tally, symmetry)
    size = tally.constants * processor.precision.dtype.itemsize
    cache_misses = min(max(size / _FIRST_CACHE_BYTES - 1, 0), 1)
    from_memory = max(size - _SECOND_CACHE_BYTES, 0)
    tally.cost += _BYTE_FROM_SECOND_CACHE * cache_misses * size
    return tally.cost + _BYTE_FROM_MEMORY * from_memory


def _add_irregular(tally: _Tally, gain: Gain, symmetry: Symmetry) -> None:
    bpms, correctors = gain.bpms, gain.correctors
    vectors = tally.processor.vectors
    rows = gain.rank + len(correctors.border)
    columns = gain.rank + len(bpms.border)
    if rows or columns:
        tally.multiply(rows * vectors(len(bpms.used)) + columns * vectors(len(correctors.used)))
        tally.cost += _SUM_ACROSS_LANES * rows + _COPY * vectors(len(bpms.used))
    for placement, action in ((bpms, symmetry.bpms), (correctors, symmetry.correctors)):
        devices = placement.slots[np.hstack([family.devices.ravel() for family in action.families])]
        distances = np.abs(np.diff(devices[devices >= 0]))
        nearby = max(tally.processor.lanes // 2 - 1, 1)
        tally.cost += _JUMP * int(np.count_nonzero(distances > nearby))


def _add_fused(tally: _Tally, symmetry: Symmetry) -> None:
    for family in _families(symmetry):
        _add_family(tally, family)
    for mode, bpms, _ in symmetry.blocks:
        outputs = symmetry.correctors.segments[mode]
        vectors = sum(tally.processor.vectors(family.orbits) for family, _ in outputs)
        tally.multiply(bpms * vectors * (2 if mode.kind == "complex" else 1), mode.parts)
        tally.cost += _BROADCAST * bpms * mode.parts * len(outputs)


def _add_family(tally: _Tally, family: Family) -> None:
    size = family.size
    vectors = tally.processor.vectors(family.orbits)
    tally.cost += _COPY * size * vectors
    if size == 1:
        return
    if network := family_network(family):
        each = _SPILLING_SUM if size > tally.processor.registers else _NETWORK_SUM
        tally.cost += each * (len(network.sums) + size) * vectors
    else:
        tally.cost += _BASIS_ENTRY * size**2 * vectors
        tally.constants += size**2


def _add_fftw(tally: _Tally, symmetry: Symmetry) -> None:
    bpms, correctors = symmetry.shape
    cells = rest = symmetry.bpms.families[0].cycle
    factors = 0
    for factor in range(2, cells + 1):
        while rest % factor == 0:
            factors += 1 if factor == 2 else min(factor, _DEAREST_FACTOR)
            rest //= factor
    tally.cost += _FFTW_CALLS + _FFTW_POINT * (bpms + correctors) * factors
    tally.multiply(tally.processor.vectors(cells + 1) * (bpms // cells) * (correctors // cells), 2)
