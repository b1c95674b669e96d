"""Flags for numeric settings, named after their Python keywords."""

from collections.abc import Callable


def add_number(add_argument: Callable[..., object], name: str, default: float, text: str) -> None:
    add_argument(
        f"--{name.replace('_', '-')}",
        type=type(default),
        default=default,
        metavar="N",
        help=f"{text} (default: {default:g})",
    )
