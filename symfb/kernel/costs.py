"""How long a step would take, from counts alone.

The unit is one vector multiply-add at the processor's peak. The weights are a least-squares fit to
timings of every kernel and subgroup, on real and random rings.
"""

from dataclasses import dataclass

import numpy as np

from symfb.gain import Gain
from symfb.kernel.fourier import family_network
from symfb.kernel.precision import Precision
from symfb.kernel.processor import Processor
from symfb.symmetry import Family, Symmetry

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


@dataclass
class _Tally:
    processor: Processor
    cost: float = _CALL
    constants: int = 0

    def multiply(self, vectors: int, uses: int = 1) -> None:
        self.cost += vectors * (_COEFFICIENT + uses * _MULTIPLY_ADD)
        self.constants += vectors * self.processor.lanes


def step_cost(
    gain: Gain, kernel: str, symmetry: Symmetry, processor: Processor, precision: Precision
) -> float:
    """`symmetry` is as much of the gain's own as the kernel uses."""
    tally = _Tally(processor)
    tally.cost += _FILTER * processor.vectors(len(gain.correctors.used))
    if kernel != "dense":
        _add_irregular(tally, gain, symmetry)
    (_add_fftw if kernel == "fftw" else _add_fused)(tally, symmetry)
    size = tally.constants * precision.dtype.itemsize
    missing = min(max(size / _FIRST_CACHE_BYTES - 1, 0), 1)
    from_memory = max(size - _SECOND_CACHE_BYTES, 0)
    return tally.cost + _BYTE_FROM_SECOND_CACHE * missing * size + _BYTE_FROM_MEMORY * from_memory


def _add_irregular(tally: _Tally, gain: Gain, symmetry: Symmetry) -> None:
    bpms, correctors, vectors = gain.bpms, gain.correctors, tally.processor.vectors
    rows, columns = gain.rank + len(correctors.border), gain.rank + len(bpms.border)
    if rows or columns:
        tally.multiply(rows * vectors(len(bpms.used)) + columns * vectors(len(correctors.used)))
        tally.cost += _SUM_ACROSS_LANES * rows + _COPY * vectors(len(bpms.used))
    for placement, action in ((bpms, symmetry.bpms), (correctors, symmetry.correctors)):
        devices = placement.slots[np.hstack([family.devices.ravel() for family in action.families])]
        distances = np.abs(np.diff(devices[devices >= 0]))
        tally.cost += _JUMP * int(
            np.count_nonzero(distances > max(tally.processor.lanes // 2 - 1, 1))
        )


def _add_fused(tally: _Tally, symmetry: Symmetry) -> None:
    for family in symmetry.bpms.families + symmetry.correctors.families:
        _add_family(tally, family)
    for mode, bpms, _ in symmetry.blocks:
        outputs = symmetry.correctors.segments[mode]
        vectors = sum(tally.processor.vectors(family.orbits) for family, _ in outputs)
        tally.multiply(bpms * vectors * (2 if mode.kind == "complex" else 1), mode.parts)
        tally.cost += _BROADCAST * bpms * mode.parts * len(outputs)


def _add_family(tally: _Tally, family: Family) -> None:
    size, vectors = family.size, tally.processor.vectors(family.orbits)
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
    (bpms, correctors), cells = symmetry.shape, symmetry.bpms.families[0].cycle
    factors, rest = 0, cells
    for factor in range(2, cells + 1):
        while rest % factor == 0:
            factors += 1 if factor == 2 else min(factor, _DEAREST_FACTOR)
            rest //= factor
    tally.cost += _FFTW_CALLS + _FFTW_POINT * (bpms + correctors) * factors
    tally.multiply(tally.processor.vectors(cells + 1) * (bpms // cells) * (correctors // cells), 2)
