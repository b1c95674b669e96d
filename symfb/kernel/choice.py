"""Which kernel runs a symmetry fastest.

The choice comes from counts, not from a timed trial, so a design always gives the same kicks on
the same machine. `benchmarks/kernel_choice.py` compares it with measurement.
"""

from symfb import checks
from symfb.errors import SettingError
from symfb.gain import Gain
from symfb.kernel.processor import Processor
from symfb.symmetry import Action, Mode, Symmetry, no_symmetry

KERNELS = ("dense", "fused", "fftw")

# Costs, in vector multiply-adds.
_COEFFICIENT_LOAD = 1.5
_INDEXED_COPY = 1.5
_FFTW_CALLS = 650
_FFTW_POINT = 0.65  # for each device, times the sum of the cell count's prime factors
_DEAREST_FACTOR = 120  # FFTW turns a larger prime into a convolution


def choose_kernel(gain: Gain, processor: Processor, name: str) -> tuple[str, Symmetry]:
    """The kernel, and as much of the symmetry as it pays to use. `name` may be `auto`."""
    checks.one_of("kernel", name, ("auto", *KERNELS))
    symmetry, rotation = gain.symmetry, gain.symmetry.without_mirror()
    dense = no_symmetry((len(gain.bpms.used), len(gain.correctors.used)))
    rest = _irregular_cost(gain, processor)
    options = [(_fused_cost(dense, processor), "dense", dense)]
    options += [
        (rest + _fused_cost(used, processor), "fused", used) for used in (symmetry, rotation)
    ]
    cycles = {family.cycle for family in rotation.bpms.families + rotation.correctors.families}
    if len(cycles) == 1 and (cells := cycles.pop()) > 1:
        options.append((rest + _fftw_cost(rotation, cells, processor), "fftw", rotation))
    allowed = [option for option in options if name in ("auto", option[1])]
    if not allowed:
        raise SettingError("kernel", f"{name} needs repeated cells, which {symmetry.name} lacks")
    return min(allowed, key=lambda option: option[0])[1:]


def _irregular_cost(gain: Gain, processor: Processor) -> float:
    if gain.placements is None:
        return 0.0
    arrays = gain.rest.arrays.values()
    loads = sum(processor.padded(len(array)) * array.shape[1] for array in arrays) / processor.lanes
    return _COEFFICIENT_LOAD * loads + _INDEXED_COPY * (gain.bpms.devices + gain.correctors.devices)


def _fused_cost(symmetry: Symmetry, processor: Processor) -> float:
    def vectors(action: Action, mode: Mode) -> int:
        return sum(-(-family.orbits // processor.lanes) for family, _ in action.segments[mode])

    cost = 0.0
    for family in symmetry.bpms.families + symmetry.correctors.families:
        cost += family.size**2 * -(-family.orbits // processor.lanes)
    for mode, bpms, _ in symmetry.blocks:
        loads = bpms * vectors(symmetry.correctors, mode) * (2 if mode.kind == "complex" else 1)
        cost += loads * max(mode.parts, _COEFFICIENT_LOAD)
    return cost


def _fftw_cost(symmetry: Symmetry, cells: int, processor: Processor) -> float:
    factors, rest = 0, cells
    for factor in range(2, cells + 1):
        while rest % factor == 0:
            factors, rest = factors + min(factor, _DEAREST_FACTOR), rest // factor
    bpms, correctors = symmetry.shape
    vectors = -(-(cells + 1) // processor.lanes)
    blocks = 2 * vectors * (bpms // cells) * (correctors // cells)
    return _FFTW_CALLS + _FFTW_POINT * (bpms + correctors) * factors + blocks
