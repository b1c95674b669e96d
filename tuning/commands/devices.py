"""The options that name devices."""

import argparse
import re
from typing import Any

from symfb.errors import SettingError

_KINDS = ("bpm", "corrector")


def add_device_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "devices", "Lists are names, indices from 0 or ranges, as in 'BPMx(3,1),7,10-12'."
    )
    for kind in _KINDS:
        group.add_argument(f"--exclude-{kind}s", action="append", metavar="LIST", help="set aside")
    for kind in _KINDS:
        group.add_argument(
            f"--{kind}-weights",
            action="append",
            metavar="LIST",
            help="DEVICE=WEIGHT for each that is not 1, or a weight for every device",
        )


def device_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `tuning.tune`."""
    options: dict[str, Any] = {}
    for kind in _KINDS:
        options[f"exclude_{kind}s"] = _items(getattr(arguments, f"exclude_{kind}s"))
        options[f"{kind}_weights"] = _weights(
            f"{kind}_weights", getattr(arguments, f"{kind}_weights")
        )
    return options


def _items(lists: list[str] | None) -> list[str]:
    """A comma within brackets is part of a name."""
    items = (item.strip() for text in lists or () for item in re.split(r",(?![^()]*\))", text))
    return [item for item in items if item]


def _weights(setting: str, lists: list[str] | None) -> dict[str, float] | list[float] | None:
    pairs = [item.rpartition("=") for item in _items(lists)]
    try:
        weights = [float(weight) for _, _, weight in pairs]
    except ValueError as error:
        raise SettingError(setting, f"takes DEVICE=WEIGHT or plain numbers: {error}") from None
    if not any(device for device, _, _ in pairs):
        return weights or None
    return {device: weight for (device, _, _), weight in zip(pairs, weights, strict=True)}
