"""How a figure is declared: its key, its words, its text and its grade, beside its computation.

JSON, the terminal, the report's tables and the verdict all read these declarations.
docs/reference/figures.md defines each figure.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property, wraps
from typing import Any, Literal, NamedTuple, TypeVar, get_args

Grade = Literal["good", "caution", "poor"]
Limits = tuple[float, float]
"""Where a figure calls for care, and where it is poor. Their order says which way is worse."""

Topic = Literal["Beam", "Ring and loop", "Performance", "Approximation", "Margins", "Cost"]

Value = TypeVar("Value")


def graded(value: float, limits: Limits) -> Grade:
    """Return the grade of a value. One that was left out, and so is NaN, is no cause for care."""
    caution, poor = limits
    sign = 1 if poor >= caution else -1
    if sign * value > sign * poor:
        return "poor"
    return "caution" if sign * value > sign * caution else "good"


def worst(*grades: Grade) -> Grade:
    return max(grades, key=get_args(Grade).index)


class Declaration(NamedTuple):
    """What `figure` was given."""

    topic: Topic | None
    words: str
    text: Callable[[Any], str] | str
    meaning: str
    limits: Limits | None


def figure(
    topic: Topic | None = None,
    words: str = "",
    text: Callable[[Any], str] | str = "{}",
    meaning: str = "",
    *,
    limits: Limits | None = None,
    is_costly: bool = False,
) -> Callable[[Callable[[Any], Value]], cached_property[Value]]:
    """Declare a method of an analysis as a figure. The method's name is the figure's key.

    Args:
        topic: The table in which it has a row. Without one, it is only in the JSON.
        words: That row's label, in ASCII so that any terminal can show it.
        text: That row's cell: a format for the value, or a function of the analysis.
        meaning: A few words that a page shows under the label.
        limits: Its grades.
        is_costly: For a very large ring it is NaN, unless all figures are asked for.
    """

    def declare(compute: Callable[[Any], Value]) -> cached_property[Value]:
        @wraps(compute)
        def value(analysis: Any) -> Any:
            return math.nan if is_costly and not analysis.all_figures else compute(analysis)

        declared = cached_property(value)
        vars(declared)["declaration"] = Declaration(topic, words, text, meaning, limits)
        return declared

    return declare


class Figures(dict[str, Any]):
    """Figures by their keys, which are also attributes."""

    def __getattr__(self, key: str) -> Any:
        if key not in self:
            raise AttributeError(f"there is no figure {key}")
        return self[key]


class Row(NamedTuple):
    """A figure as a table shows it. The cell is empty if the figure does not apply."""

    words: str
    meaning: str
    cell: str


class Analysed:
    """Something that has figures. Each is worked out when it is first asked for."""

    @classmethod
    def declarations(cls) -> dict[str, Declaration]:
        members = vars(cls).items()
        return {key: one.declaration for key, one in members if hasattr(one, "declaration")}

    def figures(self, keys: Iterable[str] = ()) -> Figures:
        """Return the values of these figures, or of all."""
        return Figures({key: getattr(self, key) for key in keys or self.declarations()})

    def grade(self, key: str) -> Grade:
        limits = self.declarations()[key].limits
        return graded(getattr(self, key), limits) if limits else "good"

    def row(self, key: str) -> Row:
        _, words, text, meaning, _ = self.declarations()[key]
        value = getattr(self, key)
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return Row(words, meaning, "")
        return Row(words, meaning, text.format(value) if isinstance(text, str) else text(self))

    def rows(self, topic: Topic) -> list[Row]:
        return [self.row(key) for key, one in self.declarations().items() if one.topic == topic]
