"""A family's basis as a network: a real FFT of each cycle, written out in full."""

import math
from functools import lru_cache

import numpy as np

from symfb.kernel.network import ZERO, Builder, Network, Term, tidy
from symfb.symmetry import Family

# Longer code than this outgrows the instruction cache, and takes seconds to compile.
_MOST_SUMS = 2000
_LARGEST_FAMILY = 160

_Complex = tuple[Term, Term]
_networks: dict[tuple[int, int, int | None], Network | None] = {}


def family_network(family: Family) -> Network | None:
    """`family.basis` as a network, unless that is too long."""
    key = family.size, family.cycle, family.axis
    if key not in _networks:
        network = _network(family) if family.size <= _LARGEST_FAMILY else None
        _networks[key] = network if network and len(network.sums) <= _MOST_SUMS else None
    return _networks[key]


def _network(family: Family) -> Network:
    builder, cycle, basis = Builder(family.size), family.cycle, family.basis
    signals, weights = [builder.inputs], [basis]
    if family.size > cycle:  # Each row needs only the two cycles' sum, or only their difference.
        pairs = list(zip(builder.inputs[:cycle], builder.inputs[cycle:], strict=True))
        signals = [[fold(*pair) for pair in pairs] for fold in (builder.add, builder.subtract)]
        weights = [(basis[:, :cycle] + sign * basis[:, cycle:]) / 2 for sign in (1, -1)]
    parts = [part for signal in signals for wave in _real_dft(builder, signal) for part in wave]
    # By Parseval's theorem, a row's own spectrum says which one or two parts it is made of.
    copies = np.where(2 * np.arange(cycle // 2 + 1) % cycle, 2, 1)
    shares = np.hstack([np.fft.rfft(weight) * copies / cycle for weight in weights]).view(float)
    return builder.finish(
        [
            builder.total(parts[i].times(float(row[i])) for i in np.flatnonzero(abs(row) > 1e-9))
            for row in shares
        ]
    )


def _real_dft(builder: Builder, signal: list[Term]) -> list[_Complex]:
    """Half the spectrum, by decimation in time. The largest primes meet only real numbers."""
    size = len(signal)
    if size == 1:
        return [(signal[0], ZERO)]
    radix = next(factor for factor in range(2, size + 1) if size % factor == 0)
    pieces = [_real_dft(builder, signal[start::radix]) for start in range(radix)]
    spectrum: dict[int, _Complex] = {}
    for first, waves in enumerate(zip(*pieces, strict=True)):
        turned = [_turn(builder, wave, _root(i * first, size)) for i, wave in enumerate(waves)]
        for index, (real, imaginary) in enumerate(_prime_dft(builder, turned)):
            harmonic = first + index * size // radix
            if 2 * harmonic > size:
                harmonic, imaginary = size - harmonic, imaginary.times(-1)
            spectrum.setdefault(harmonic, (real, imaginary if 2 * harmonic % size else ZERO))
    return [spectrum[harmonic] for harmonic in range(size // 2 + 1)]


def _prime_dft(builder: Builder, waves: list[_Complex]) -> list[_Complex]:
    def butterfly(left: _Complex, right: _Complex) -> list[_Complex]:
        folds = builder.add, builder.subtract
        return [(fold(left[0], right[0]), fold(left[1], right[1])) for fold in folds]

    size = len(waves)
    if size == 2:
        return butterfly(*waves)
    pairs = [butterfly(waves[place], waves[-place]) for place in range(1, size // 2 + 1)]
    spectrum = list(waves)
    for harmonic in range(size // 2 + 1):
        even, odd = list(waves[0]), [ZERO, ZERO]
        for place, (both, difference) in enumerate(pairs, 1):
            root = _root(harmonic * place, size)
            for part in (0, 1):
                even[part] = builder.add(even[part], both[part].times(root.real))
                odd[part] = builder.add(odd[part], difference[part].times(root.imag))
        spectrum[harmonic], spectrum[-harmonic] = butterfly(
            (even[0], even[1]), (odd[1].times(-1), odd[0])
        )
    return spectrum


def _turn(builder: Builder, wave: _Complex, root: complex) -> _Complex:
    real, imaginary = wave
    return (
        builder.subtract(real.times(root.real), imaginary.times(root.imag)),
        builder.add(imaginary.times(root.real), real.times(root.imag)),
    )


@lru_cache(maxsize=4096)
def _root(power: int, order: int) -> complex:
    angle = -math.tau * (power % order) / order
    return complex(tidy(math.cos(angle)), tidy(math.sin(angle)))
