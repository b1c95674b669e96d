"""A design's figures as text."""

import math

from symfb.cli.output import table
from symfb.design import Design
from tuning.analysis.summary import Summary
from tuning.report.stage_words import stage_rows
from tuning.words import lines_text, loop_text, loss_text, noise_text, where

_ON_REQUEST = (
    "Robustness margin",
    "Performance error",
    "Bounds by powers",
    "Ring's asymmetry",
    "Frobenius bounds",
)


def describe(design: Design, figures: Summary, output: str) -> str:
    response = design.response
    error = figures.frobenius_error
    plane = f", plane {response.plane}" if response.plane else ""
    powers = ", ".join(f"{bound:.4f} (k={power})" for power, bound in figures.power_bounds.items())
    rows = {
        "Ring": f"{response.source}{plane}: {response.bpms} x {response.correctors}",
        "Loop": loop_text(design.stages[0]),
        "Method": f"{figures.method}, symmetry {figures.symmetry}",
        "Structure": _structure(design),
        "Solver": _solver(design),
        "Coefficients": _coefficients(figures.coefficients, figures.dense_coefficients),
        "Stable": f"yes: gain margin {figures.gain_margin_db:.1f} dB, phase margin "
        f"{figures.phase_margin_deg:.0f} degrees",
        "Loss against dense": loss_text(figures.loss_db, figures.loss_hz),
        "Sensitivity peak": loss_text(figures.peak_db, figures.peak_hz),
        "Static rejection": f"{figures.static_rejection_db:z.0f} dB",
        "Worst bandwidth": f"{figures.worst_bandwidth_hz:.3g} Hz (dense has "
        f"{figures.dense_worst_bandwidth_hz:.3g} Hz)",
        "Rejected lines": lines_text(figures.lines),
        "Robustness margin": f"{figures.robustness_margin:.4g} {where(figures.robustness_hz)}, "
        f"with a gain of norm {figures.gain_norm:.5g}",
        "Kicks from BPM noise": f"{figures.noise_kicks:.3g} times the noise (dense has "
        f"{figures.dense_noise_kicks:.3g})",
        "Noise in the matrix": _noise(design, figures),
    }
    if figures.method != "dense":
        delta = "" if figures.delta_norm is None else f"; norm of Delta {figures.delta_norm:.4g}"
        bound = figures.performance_bound
        bounded = f"bounded by {bound:.4f}" if math.isfinite(bound) else "with no bound"
        rows |= {
            "Performance error": f"{figures.performance_error:.4f}, {bounded}",
            "Error matrix": f"spectral radius {figures.rho:.4f}{delta}",
            "Bounds by powers": powers,
            "Ring's asymmetry": f"distance {figures.symmetry_distance:.4g}; 2-norm "
            f"{error['two_norm']:.2%}, mean {error['mean']:.2%}, max {error['max_norm']:.2%}",
            "Frobenius bounds": f"Gershgorin {figures.gershgorin_bound:.4g}, dominance "
            f"{figures.dominance_ratio:.4g} (below 1 suffices for stability)",
        }
    if math.isnan(figures.robustness_margin):
        for name in _ON_REQUEST:
            rows.pop(name, None)
        rows |= {
            "Error matrix": f"spectral radius {figures.rho:.4f}, norm {figures.phi_norm:.4f}",
            "Norm of the gain": f"{figures.gain_norm:.5g}",
            "Other figures": "left out at this size: --all-figures works them out",
        }
    if design.stages[1:]:
        rows = {"First stage": "these figures are of that array alone", **rows}
        own = figures.stages[0]
        rows["Coefficients"] = _coefficients(own.coefficients, own.dense_coefficients)
        whole = {"Coefficients": _coefficients(figures.coefficients, figures.dense_coefficients)}
        whole |= {"Stable": "yes, together and in every choice of stages", "Wrote": output}
        stages = table(stage_rows(figures.stages), "<" + ">" * len(figures.stages))
        return "\n\n".join([_listed(rows), stages, _listed(whole)])
    return _listed(rows | {"Wrote": output})


def stage_notes(design: Design, over: Design | None) -> list[str]:
    """Those of the stages below come with their names, unless `over` had them already."""
    old = {text for layer in over.stages for text in layer.notes} if over else set()
    named = zip(design.actuators.stage_names[1:], design.stages[1:], strict=True)
    new = [f"{name}: {text}" for name, layer in named for text in layer.notes if text not in old]
    return [*design.notes, *new]


def _listed(rows: dict[str, str]) -> str:
    return table([row for row in rows.items() if row[1]], "<<")


def _coefficients(own: int, dense: int) -> str:
    return f"{own} (dense has {dense}: {dense / own:.1f} times)"


def _noise(design: Design, figures: Summary) -> str:
    shown = f"; the file shows {figures.apparent_noise:.2g}" if figures.apparent_noise > 0 else ""
    if figures.matrix_noise:
        return f"allows for {noise_text(design, figures.matrix_noise)}{shown}"
    return f"bears {noise_text(design, figures.bearable_noise)}{shown}"


def _structure(design: Design) -> str:
    gain = design.gain
    if gain.irregular is None:
        return ""
    bpms, correctors = gain.bpms, gain.correctors
    return (
        f"{len(bpms.regular)} BPMs and {len(correctors.regular)} correctors in cells, "
        f"{len(bpms.border)} and {len(correctors.border)} on the border, "
        f"and a rest of rank {gain.rank}"
    )


def _solver(design: Design) -> str:
    report = design.report
    if "solver" not in report:
        return ""
    gap = "" if report["gap"] is None else f", duality gap {report['gap']:.3%}"
    return f"{report['solver']}, objective {report['objective']:.5g}{gap}"
