"""The flags that settle an ambiguous response file, for every command that reads one."""

import argparse
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from symfb.cli.output import note

if TYPE_CHECKING:
    from symfb.response import Response

_FLAGS: dict[str, dict[str, Any]] = {
    "variable": {"metavar": "NAME", "help": "which matrix, page or sheet; X,Y names both planes'"},
    "transpose": {"action": "store_true", "help": "the file has a row for each corrector"},
    "split": {
        "metavar": "ROWS,COLUMNS",
        "help": "the x plane's size in a matrix that stacks both planes, or none",
    },
    "rf_column": {"choices": ("first", "last", "none"), "help": "the column that is the RF's"},
    "decimal": {"choices": ("point", "comma"), "help": "text: the decimal mark"},
    "header_rows": {"type": int, "metavar": "N", "help": "text: the lines above the matrix"},
    "label_columns": {"type": int, "metavar": "N", "help": "text: the columns left of the matrix"},
    "energy_gev": {"type": float, "metavar": "E", "help": "MML: scale to the ring's energy"},
    "lattice_bpms": {"metavar": "NAMES", "help": "a lattice's BPMs, such as BPM*"},
    "lattice_correctors": {
        "metavar": "NAMES",
        "help": "a lattice's correctors, such as S*,x=CH*,y=CV*",
    },
}


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags to a command."""
    group = parser.add_argument_group("a response file that is ambiguous")
    for name, settings in _FLAGS.items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the flags that were given, as keywords for the load functions."""
    values = {name: getattr(arguments, name) for name in _FLAGS}
    return {
        name: value for name, value in values.items() if value is not None and value is not False
    }


def print_notes(responses: "Iterable[Response]") -> None:
    """Print each note once. The warnings were printed when the files were read."""
    notes = (text for one in responses for text in one.notes if text not in one.warnings)
    for text in dict.fromkeys(notes):
        note(text)
