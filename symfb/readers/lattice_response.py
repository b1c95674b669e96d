"""The linear response of a pyAT ring's closed orbit, in m/rad."""

from collections import Counter
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from symfb.arrays import Floats, check_matrix_shape
from symfb.errors import InputError
from symfb.readers import names
from symfb.readers.options import Options
from symfb.response import Response


def responses(ring: Any, options: Options) -> list[Response]:
    bpms = _find(ring, options.lattice_bpms, "bpms")
    correctors = _find(ring, options.lattice_correctors, "correctors")
    check_matrix_shape((len(bpms), len(correctors)))
    everywhere = range(len(ring) + 1)
    turn, transfer = ring.find_m66(everywhere) if ring.is_6d else ring.find_m44(refpts=everywhere)
    if not np.isfinite(transfer).all() or np.abs(np.linalg.eigvals(turn)).max() > 1.001:
        raise InputError("the lattice has no stable closed orbit")
    held = "RF frequency" if ring.is_6d else "momentum"
    note = f"Computed from a lattice of {ring.circumference:.6g} m, at constant {held}."
    turns = sum(getattr(element, "BendingAngle", 0.0) for element in ring) / (2 * np.pi)
    if abs(turns - 1) > 0.01:
        note += f" It was closed on itself, though it bends by {360 * turns:.4g} degrees."
    result = []
    for plane, other, axis in (("x", "y", 0), ("y", "x", 2)):
        rows, columns = (
            [index for index in devices if names.plane_of(ring[index].FamName) != other]
            for devices in (bpms, correctors)
        )
        if rows and columns:
            # A thick corrector kicks half at each end.
            ends = [_response(turn, transfer, rows, np.add(columns, end), axis) for end in (0, 1)]
            labels = _names(ring, rows), _names(ring, columns)
            matrix = (ends[0] + ends[1]) / 2
            result.append(Response(matrix, plane, "", "m", "rad", *labels, notes=(note,)))
    if not result:
        raise InputError("the lattice has no plane with both BPMs and correctors")
    return result


def _response(turn: Floats, transfer: Floats, bpms: list[int], kicks: Any, axis: int) -> Floats:
    """Each kick is carried back to the start, where the orbit must close after a turn."""
    at_start = np.linalg.inv(transfer[kicks])[:, :, axis + 1].T
    closed = np.linalg.solve(np.eye(len(turn)) - turn, turn @ at_start)
    readout = transfer[bpms, axis]
    downstream = np.greater_equal.outer(bpms, kicks)
    return np.asarray(readout @ closed + downstream * (readout @ at_start))


def _find(ring: Any, patterns: str | None, kind: str) -> list[int]:
    def matches(element: Any) -> bool:
        if patterns is not None:
            return any(fnmatchcase(element.FamName, one.strip()) for one in patterns.split(","))
        if kind == "bpms":
            is_marker = type(element).__name__ == "Marker"
            return type(element).__name__ == "Monitor" or (
                is_marker and names.are_bpms([element.FamName])
            )
        return type(element).__name__ == "Corrector"

    found = [index for index, element in enumerate(ring) if matches(element)]
    if not found and patterns is None and kind == "correctors":  # Coils within other magnets.
        found = [index for index, element in enumerate(ring) if "KickAngle" in vars(element)]
    if not found:
        families = names.listing(dict.fromkeys(element.FamName for element in ring), 20)
        raise InputError(f"found no {kind}: name them with --lattice-{kind}, among {families}")
    return found


def _names(ring: Any, indices: list[int]) -> tuple[str, ...]:
    """Members of a family share its name, so they are numbered from 1."""
    families = [ring[index].FamName for index in indices]
    sizes, seen, labels = Counter(families), Counter[str](), []
    for family in families:
        seen[family] += 1
        labels.append(f"{family}({seen[family]})" if sizes[family] > 1 else family)
    return tuple(labels)
