"""Show what a response file holds and which symmetries it has.

A symmetry's error is the part of the matrix that lacks it, in the Frobenius norm.
"""

import argparse
from typing import TYPE_CHECKING, Any

from symfb.checks import PLANES
from symfb.cli.output import add_json_flag, print_result, table

if TYPE_CHECKING:
    from symfb.response import Response

EXAMPLE = "symfb inspect ring.mat --plane y"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the response matrix: MML (.mat) or .npy")
    parser.add_argument("--plane", choices=PLANES, help="default: all that the file holds")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    from symfb.readers import load_planes, load_response

    if arguments.plane:
        responses = [load_response(arguments.file, arguments.plane)]
    else:
        responses = load_planes(arguments.file)
    reports = [_report(response) for response in responses]
    planes = {"planes": {report["plane"]: report for report in reports}} if reports[1:] else {}
    print_result(arguments, reports[0] | planes, "\n\n".join(map(_describe, responses, reports)))


def _report(response: "Response") -> dict[str, Any]:
    import numpy as np

    from tuning.survey import asymmetry, candidate_symmetries, dead_devices

    finite = np.isfinite(response.matrix)
    matrix = np.where(finite, response.matrix, 0)
    sigma = np.linalg.svd(matrix, compute_uv=False)
    dead_bpms, dead_correctors = dead_devices(matrix)
    symmetries: list[dict[str, Any]] = [
        {
            "symmetry": symmetry.name,
            "error": asymmetry(matrix, symmetry),
            "coefficients": symmetry.coefficients,
        }
        for symmetry in (candidate_symmetries(matrix.shape) if matrix.any() else ())
    ]
    return {
        "plane": response.plane,
        "bpms": response.bpms,
        "correctors": response.correctors,
        "orbit_unit": response.orbit_unit,
        "kick_unit": response.kick_unit,
        "sigma_max": float(sigma[0]),
        "sigma_min": float(sigma[-1]),
        "not_finite": int(np.count_nonzero(~finite)),
        "dead_bpms": dead_bpms,
        "dead_correctors": dead_correctors,
        "symmetries": sorted(symmetries, key=lambda entry: entry["error"]),
    }


def _describe(response: "Response", report: dict[str, Any]) -> str:
    def devices(indices: list[int], names: tuple[str, ...]) -> str:
        listed = (f"{index} {names[index]}" if names else str(index) for index in indices)
        return ", ".join(listed) or "none"

    known = response.orbit_unit and response.kick_unit
    facts = [
        ("File", response.source + (f", plane {response.plane}" if response.plane else "")),
        ("Size", f"{response.bpms} BPMs x {response.correctors} correctors"),
        ("Units", f"{response.orbit_unit} per {response.kick_unit}" if known else "not stated"),
        ("Singular values", f"{report['sigma_max']:.6g} down to {report['sigma_min']:.3g}"),
        ("Dead BPMs (from 0)", devices(report["dead_bpms"], response.bpm_names)),
        ("Dead correctors", devices(report["dead_correctors"], response.corrector_names)),
    ]
    if report["not_finite"]:
        facts.append(("Not finite", f"{report['not_finite']} entries, taken as 0 here"))
    symmetries = [("Symmetry", "Error", "Coefficients")] + [
        (entry["symmetry"], f"{entry['error']:.2%}", str(entry["coefficients"]))
        for entry in report["symmetries"]
    ]
    return f"{table(facts, '<<')}\n\n{table(symmetries, '<>>')}"
