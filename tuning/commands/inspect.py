"""Show what a response file holds, which devices are unusable, and which symmetries it has.

A symmetry's error is the part of the matrix that lacks it, in the Frobenius norm. Its odd devices
have no place in the pattern, or differ much from their images. Devices are counted from 0.
"""

import argparse
from typing import TYPE_CHECKING, Any

from symfb.checks import PLANES
from symfb.cli.output import add_json_flag, print_result, table
from symfb.cli.reading import add_reading_arguments, print_notes, reading_options
from tuning.commands.options import add_device_arguments, device_options

if TYPE_CHECKING:
    from tuning.selection import Selection, Side

EXAMPLE = "symfb inspect ring.mat --plane y"

_MOST_NAMED = 4
_ROUNDING = 1e-12  # of the largest singular value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the response matrix, BPMs x correctors")
    parser.add_argument("--plane", choices=PLANES, help="default: all that the file holds")
    add_json_flag(parser)
    add_device_arguments(parser)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from symfb.readers import load_planes, load_response
    from tuning.selection import select

    if arguments.plane:
        responses = [load_response(arguments.file, arguments.plane, **reading_options(arguments))]
    else:
        responses = load_planes(arguments.file, **reading_options(arguments))
    selections = [select(response, **device_options(arguments)) for response in responses]
    print_notes(responses)
    reports = [_report(selection) for selection in selections]
    planes = {"planes": {report["plane"]: report for report in reports}} if reports[1:] else {}
    print_result(arguments, reports[0] | planes, "\n\n".join(map(_describe, selections, reports)))


def _report(selection: "Selection") -> dict[str, Any]:
    import numpy as np

    from tuning.analysis.noise import apparent_noise
    from tuning.structure.survey import survey

    response = selection.response
    finite = np.isfinite(response.matrix)
    sigma = np.linalg.svdvals(np.where(finite, response.matrix, 0))
    used = selection.matrix[np.ix_(selection.matrix.any(axis=1), selection.matrix.any(axis=0))]
    dead_bpms, dead_correctors = (
        sorted(device for device, reason in side.set_aside.items() if reason != "excluded")
        for side in (selection.bpms, selection.correctors)
    )
    return {
        "plane": response.plane,
        "bpms": response.bpms,
        "correctors": response.correctors,
        "orbit_unit": response.orbit_unit,
        "kick_unit": response.kick_unit,
        "bpm_names": response.bpm_names,
        "corrector_names": response.corrector_names,
        "sigma_max": float(sigma[0]),
        "sigma_min": float(sigma[-1]),
        "null_modes": int(min(used.shape) - np.linalg.matrix_rank(used, rtol=_ROUNDING))
        if used.size
        else 0,
        "noise": response.noise,
        "apparent_noise": apparent_noise(np.where(selection.factors > 0, response.matrix, 0)),
        "not_finite": int(np.count_nonzero(~finite)),
        "dead_bpms": dead_bpms,
        "dead_correctors": dead_correctors,
        "symmetries": [found._asdict() for found in survey(selection.matrix)],
        "notes": [*response.notes, *selection.notes],
    }


def _describe(selection: "Selection", report: dict[str, Any]) -> str:
    def listed(side: "Side", devices: list[int]) -> str:
        names = [side.names[device] if side.names else str(device) for device in devices]
        more = f" and {len(names) - _MOST_NAMED} more" if names[_MOST_NAMED:] else ""
        return " ".join(names[:_MOST_NAMED]) + more or "-"

    response = selection.response
    known = response.orbit_unit and response.kick_unit
    facts = [
        ("File", response.source + (f", plane {response.plane}" if response.plane else "")),
        ("Size", f"{response.bpms} BPMs x {response.correctors} correctors"),
        ("Units", f"{response.orbit_unit} per {response.kick_unit}" if known else "not stated"),
        ("Singular values", f"{report['sigma_max']:.6g} down to {report['sigma_min']:.3g}"),
        *(("Unusable devices", text) for text in selection.notes or ["none"]),
    ]
    if null := report["null_modes"]:
        text = (
            f"the matrix is singular to rounding: {null} pattern{'s' * (null > 1)} of kicks "
            f"move{'s' * (null == 1)} no BPM; look for devices that repeat others, or too many in "
            "one drift"
        )
        facts.insert(1, ("WARNING", text))
    noises = {"recorded": response.noise, "beyond betatron waves": report["apparent_noise"]}
    if shown := [f"{noise:.2g} {how}" for how, noise in noises.items() if noise > 0]:
        facts.append(("Noise in an entry", ", ".join(shown)))
    rows = [
        (
            found["symmetry"],
            f"{found['error']:.2%}",
            f"{found['gain_error']:.2%}",
            str(found["coefficients"]),
            "yes" if found["in_file_order"] else "no",
            "{}, {}".format(*found["empty_slots"]),
            listed(selection.bpms, found["odd_bpms"]),
            listed(selection.correctors, found["odd_correctors"]),
        )
        for found in report["symmetries"]
    ]
    head = "Symmetry,Error,In the gain,Coefficients,File order,Empty slots,Odd BPMs,Odd correctors"
    symmetries = table([head.split(","), *rows], "<>>><<<<") if rows else "No symmetry was found."
    return f"{table(facts, '<<')}\n\n{symmetries}"
