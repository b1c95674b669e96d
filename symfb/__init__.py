"""The engine: response matrices, symmetries, designs, and the controller that runs them."""

from typing import TYPE_CHECKING

from symfb.errors import InputError, NoDesignError, ReadingError, UnstableDesignError
from symfb.lazy import lazy_exports
from symfb.loop import Loop

__version__ = "0.2.0"

__all__ = [
    "Controller",
    "Design",
    "Filter",
    "Gain",
    "InputError",
    "Loop",
    "NoDesignError",
    "Plant",
    "ReadingError",
    "Response",
    "Stage",
    "Symmetry",
    "UnstableDesignError",
    "embedded_response",
    "load_dispersion",
    "load_response",
    "parse_symmetry",
]

if TYPE_CHECKING:
    from symfb.controller import Controller
    from symfb.design import Design
    from symfb.embedded import embedded_response
    from symfb.filters import Filter
    from symfb.gain import Gain
    from symfb.plant import Plant
    from symfb.readers import load_dispersion, load_response
    from symfb.response import Response
    from symfb.stage import Stage
    from symfb.symmetry import Symmetry, parse_symmetry
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        Controller="controller",
        Design="design",
        Filter="filters",
        Gain="gain",
        Plant="plant",
        Response="response",
        Stage="stage",
        Symmetry="symmetry",
        embedded_response="embedded",
        load_dispersion="readers",
        load_response="readers",
        parse_symmetry="symmetry",
    )
