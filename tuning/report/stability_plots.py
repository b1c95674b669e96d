"""Plots in the complex plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from symfb.arrays import Complexes
from tuning.analysis.nyquist import locus_frequencies, stability_boundary
from tuning.report.charts import ALARM, DENSE, chart
from tuning.report.study import Study
from tuning.words import rounded

MOST_LOCI = 24
_CIRCLE = np.exp(1j * np.linspace(0, 2 * np.pi, 181))
_ROUNDING = 1e-9
_WIDTH = 1.185  # of a tall chart, over its height
_FAR = 6.0  # Loci are cut off beyond this, well outside the view.


def phi_eigenvalues(study: Study) -> Axes | str:
    if study.array.phi_norm < _ROUNDING:
        return "All are zero: the gain is the dense one, to rounding."
    rho = max(study.array.rho, _ROUNDING)
    shows_unit_circle = rho > 0.3
    axes = _plane(0, 1.3 * max(rho, float(shows_unit_circle)))
    if shows_unit_circle:
        _draw(axes, _CIRCLE, "-", color=ALARM, linewidth=1, label="unit circle")
    label = f"ρ = {rounded(study.array.rho)}"
    _draw(axes, rho * _CIRCLE, ":", color=DENSE, linewidth=1, label=label)
    _draw(axes, np.linalg.eigvals(study.array.phi) + 0j, "o", color=study.colour, alpha=0.7)
    axes.legend(loc="upper right")
    return axes


def stable_region(study: Study) -> Axes:
    eigenvalues = study.stage.eigenvalues
    edge = stability_boundary(study.stage.loop)
    right = max(1.0, eigenvalues.real.max())
    right = edge.real.max() if edge.real.max() < 3.5 * right else 1.5 * right
    left = min(0.0, eigenvalues.real.min())
    reach = max(0.55 * (right - left) / _WIDTH, 1.1 * np.abs(eigenvalues.imag).max())
    axes = _plane((left + right) / 2, reach)
    axes.set_facecolor("#fbeceb")
    axes.fill(edge.real, edge.imag, color="white", zorder=0)
    _draw(axes, edge, "-", color=ALARM, linewidth=1, label="edge of stability")
    _draw(axes, eigenvalues, "o", color=study.colour, alpha=0.7, label="eigenvalues")
    axes.legend(loc="upper right")
    return axes


def nyquist(study: Study) -> Axes:
    axes = _plane(-0.55, 1.5)
    loop = study.stage.loop
    open_loop = loop.open_loop(locus_frequencies(loop))
    _draw(axes, _CIRCLE, ":", color=DENSE, linewidth=0.8)
    for eigenvalue in chosen_loci(study.stage.eigenvalues, open_loop):
        locus = eigenvalue * open_loop
        locus[np.abs(locus) > _FAR] = np.nan
        _draw(axes, locus, "-", color=study.colour, linewidth=0.8, alpha=0.6)
    _draw(axes, np.zeros(0, complex), "-", color=study.colour, linewidth=0.8, label="design")
    ideal = np.where(np.abs(open_loop) > _FAR, np.nan, open_loop)
    _draw(axes, ideal, "--", color=DENSE, label="exact inverse")
    _draw(axes, np.array([-1 + 0j]), "+", color=ALARM, markersize=11, markeredgewidth=2)
    axes.legend(loc="upper left")
    return axes


def chosen_loci(eigenvalues: Complexes, open_loop: Complexes) -> Complexes:
    """The eigenvalue whose locus comes nearest to −1, then each time the one most unlike those."""
    nearest = np.argmin([np.abs(1 + eigenvalue * open_loop).min() for eigenvalue in eigenvalues])
    chosen = [eigenvalues[nearest]]
    distance = np.abs(eigenvalues - eigenvalues[nearest])
    while len(chosen) < MOST_LOCI and distance.max() > 1e-3:
        chosen.append(eigenvalues[distance.argmax()])
        distance = np.minimum(distance, np.abs(eigenvalues - chosen[-1]))
    return np.array(chosen)


def _plane(centre: float, reach: float) -> Axes:
    axes = chart("Real part", "Imaginary part", tall=True)
    axes.set(xlim=(centre - _WIDTH * reach, centre + _WIDTH * reach), ylim=(-reach, reach))
    return axes


def _draw(axes: Axes, points: Complexes, shape: str, **look: Any) -> None:
    axes.plot(points.real, points.imag, shape, **look)
