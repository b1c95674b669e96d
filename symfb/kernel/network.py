"""A linear map as straight-line code in which every operation is one multiply-add."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeVar

_Value = TypeVar("_Value")


class Term(NamedTuple):
    """`scale` times a node. Scales are carried along, and applied only at the outputs."""

    node: int
    scale: float

    def times(self, factor: float) -> "Term":
        return Term(self.node, self.scale * factor)


ZERO = Term(0, 0.0)


@dataclass(frozen=True)
class Network:
    """The first nodes are the inputs. Each sum (a, b, c) adds the node a + c b."""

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
        """Load late and store early, so that few values are alive at a time."""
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
        """The same graph with its edges reversed, which costs the same."""
        builder = Builder(self.size)
        flows = defaultdict(list)
        for source, term in zip(builder.inputs, self.outputs, strict=True):
            flows[term.node].append(source.times(term.scale))
        for node, (left, right, factor) in reversed(list(enumerate(self.sums, self.size))):
            total = builder.total(flows[node])
            for target, term in ((left, total), (right, total.times(factor))):
                flows[target] = [builder.total([*flows[target], term])]
        return builder.finish([builder.total(flows[node]) for node in range(self.size)])


class Builder:
    def __init__(self, size: int) -> None:
        self.inputs = [Term(node, 1.0) for node in range(size)]
        self._sums: list[tuple[int, int, float]] = []

    def add(self, left: Term, right: Term) -> Term:
        if not (left.scale and right.scale):
            return left if left.scale else right
        self._sums.append((left.node, right.node, tidy(right.scale / left.scale)))
        return Term(len(self.inputs) + len(self._sums) - 1, left.scale)

    def subtract(self, left: Term, right: Term) -> Term:
        return self.add(left, right.times(-1))

    def total(self, terms: Iterable[Term]) -> Term:
        return reduce(self.add, terms, ZERO)

    def finish(self, outputs: Sequence[Term]) -> Network:
        """Sums that no output needs are dropped."""
        size, needed = len(self.inputs), {term.node for term in outputs}
        for node, (left, right, _) in reversed(list(enumerate(self._sums, size))):
            if node in needed:
                needed |= {left, right}
        kept = sorted(needed.union(range(size)))
        renamed = {node: index for index, node in enumerate(kept)}
        sums = (self._sums[node - size] for node in kept[size:])
        return Network(
            tuple((renamed[left], renamed[right], factor) for left, right, factor in sums),
            tuple(Term(renamed[node], tidy(scale)) for node, scale in outputs),
        )


def tidy(factor: float) -> float:
    """Take the rounding error off 0 and ±1, which need no multiplication."""
    for exact in (0.0, 1.0, -1.0):
        if abs(factor - exact) < 1e-14:
            return exact
    return factor
