"""A real FFT, written out as straight-line code in which every operation is one multiply-add."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from symfb.symmetry import Family

# Longer code than this outgrows the instruction cache, and takes seconds to compile.
_MOST_SUMS = 2000
_LARGEST_FAMILY = 160

_Value = TypeVar("_Value")


class Term(NamedTuple):
    """`scale` times a node. Scales are carried along, and applied only at the outputs."""

    node: int
    scale: float

    def times(self, factor: float) -> "Term":
        return Term(self.node, self.scale * factor)


_ZERO = Term(0, 0.0)


@dataclass(frozen=True)
class Network:
    """A linear map whose first nodes are the inputs. Each sum (a, b, c) adds the node a + c b."""

    sums: tuple[tuple[int, int, float], ...]
    outputs: tuple[Term, ...]

    @property
    def size(self) -> int:
        return len(self.outputs)

    @property
    def factors(self) -> list[float]:
        """The sums' factors without their signs, and the outputs' scales."""
        sizes = {abs(factor) for _, _, factor in self.sums}
        return sorted(sizes.union(term.scale for term in self.outputs))

    def run(
        self,
        load: Callable[[int], _Value],
        add: Callable[[_Value, _Value, float], _Value],
        store: Callable[[int, _Value, float], None],
    ) -> None:
        """Visit the operations, loading late and storing early so that few values are alive.

        Args:
            load: Gives the input in a row.
            add: Gives a + c b for its arguments a, b and c.
            store: Puts a value, times a scale, into a row of the output.
        """
        values: dict[int, _Value] = {}
        rows = defaultdict(list)
        for row, term in enumerate(self.outputs):
            rows[term.node].append(row)

        def keep(node: int, value: _Value) -> _Value:
            for row in rows[node]:
                store(row, value, self.outputs[row].scale)
            values[node] = value
            return value

        def value(node: int) -> _Value:
            return values[node] if node in values else keep(node, load(node))

        for node, (left, right, factor) in enumerate(self.sums, self.size):
            keep(node, add(value(left), value(right), factor))
        for term in self.outputs:
            value(term.node)

    def transposed(self) -> "Network":
        """The transposed map: the same graph with its edges reversed, which costs the same."""
        builder = _Builder(self.size)
        flows = defaultdict(list)
        for source, term in zip(builder.inputs, self.outputs, strict=True):
            flows[term.node].append(source.times(term.scale))
        for node, (left, right, factor) in reversed(list(enumerate(self.sums, self.size))):
            total = builder.total(flows[node])
            for target, term in ((left, total), (right, total.times(factor))):
                flows[target] = [builder.total([*flows[target], term])]
        return builder.finish([builder.total(flows[node]) for node in range(self.size)])


class _Builder:
    def __init__(self, size: int) -> None:
        self.inputs = [Term(node, 1.0) for node in range(size)]
        self._sums: list[tuple[int, int, float]] = []

    def add(self, left: Term, right: Term) -> Term:
        if not (left.scale and right.scale):
            return left if left.scale else right
        self._sums.append((left.node, right.node, _tidy(right.scale / left.scale)))
        return Term(len(self.inputs) + len(self._sums) - 1, left.scale)

    def subtract(self, left: Term, right: Term) -> Term:
        return self.add(left, right.times(-1))

    def total(self, terms: Iterable[Term]) -> Term:
        return reduce(self.add, terms, _ZERO)

    def finish(self, outputs: Sequence[Term]) -> Network:
        """The network with these outputs, without the sums that none of them needs."""
        size = len(self.inputs)
        needed = {term.node for term in outputs}
        for node, (left, right, _) in reversed(list(enumerate(self._sums, size))):
            if node in needed:
                needed |= {left, right}
        kept = sorted(needed.union(range(size)))
        renamed = {node: index for index, node in enumerate(kept)}
        sums = (self._sums[node - size] for node in kept[size:])
        return Network(
            tuple((renamed[left], renamed[right], factor) for left, right, factor in sums),
            tuple(Term(renamed[node], _tidy(scale)) for node, scale in outputs),
        )


def _tidy(factor: float) -> float:
    """Take the rounding error off 0 and ±1, which need no multiplication."""
    for exact in (0.0, 1.0, -1.0):
        if abs(factor - exact) < 1e-14:
            return exact
    return factor


_Complex = tuple[Term, Term]
_networks: dict[tuple[int, int, int | None], Network | None] = {}


def family_network(family: Family) -> Network | None:
    """The map `family.basis` as a network, or None if that would be too long."""
    key = family.size, family.cycle, family.axis
    if key not in _networks:
        network = _network(family) if family.size <= _LARGEST_FAMILY else None
        _networks[key] = network if network and len(network.sums) <= _MOST_SUMS else None
    return _networks[key]


def _network(family: Family) -> Network:
    builder = _Builder(family.size)
    cycle, basis = family.cycle, family.basis
    signals = [builder.inputs]
    weights = [basis]
    if family.size > cycle:
        # A mirror gives two cycles. Each row needs only their sum, or only their difference.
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


def _real_dft(builder: _Builder, signal: list[Term]) -> list[_Complex]:
    """Half the spectrum, by decimation in time. The largest primes get real inputs only."""
    size = len(signal)
    if size == 1:
        return [(signal[0], _ZERO)]
    radix = next(factor for factor in range(2, size + 1) if size % factor == 0)
    pieces = [_real_dft(builder, signal[start::radix]) for start in range(radix)]
    spectrum: dict[int, _Complex] = {}
    for first, waves in enumerate(zip(*pieces, strict=True)):
        turned = [_turn(builder, wave, _root(i * first, size)) for i, wave in enumerate(waves)]
        for index, (real, imaginary) in enumerate(_prime_dft(builder, turned)):
            harmonic = first + index * size // radix
            if 2 * harmonic > size:
                harmonic = size - harmonic
                imaginary = imaginary.times(-1)
            spectrum.setdefault(harmonic, (real, imaginary if 2 * harmonic % size else _ZERO))
    return [spectrum[harmonic] for harmonic in range(size // 2 + 1)]


def _prime_dft(builder: _Builder, waves: list[_Complex]) -> list[_Complex]:
    def butterfly(left: _Complex, right: _Complex) -> list[_Complex]:
        folds = builder.add, builder.subtract
        return [(fold(left[0], right[0]), fold(left[1], right[1])) for fold in folds]

    size = len(waves)
    if size == 2:
        return butterfly(*waves)
    pairs = [butterfly(waves[place], waves[-place]) for place in range(1, size // 2 + 1)]
    spectrum = list(waves)
    for harmonic in range(size // 2 + 1):
        even = list(waves[0])
        odd = [_ZERO, _ZERO]
        for place, (both, difference) in enumerate(pairs, 1):
            root = _root(harmonic * place, size)
            for part in (0, 1):
                even[part] = builder.add(even[part], both[part].times(root.real))
                odd[part] = builder.add(odd[part], difference[part].times(root.imag))
        spectrum[harmonic], spectrum[-harmonic] = butterfly(
            (even[0], even[1]), (odd[1].times(-1), odd[0])
        )
    return spectrum


def _turn(builder: _Builder, wave: _Complex, root: complex) -> _Complex:
    real, imaginary = wave
    return (
        builder.subtract(real.times(root.real), imaginary.times(root.imag)),
        builder.add(imaginary.times(root.real), real.times(root.imag)),
    )


@lru_cache(maxsize=4096)
def _root(power: int, order: int) -> complex:
    angle = -math.tau * (power % order) / order
    return complex(_tidy(math.cos(angle)), _tidy(math.sin(angle)))
