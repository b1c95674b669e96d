"""A design on another matrix: a later measurement, a model, or the ring with a BPM less."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symfb.design import Design
from symfb.errors import UnstableDesignError
from symfb.stability import certify
from symfb.stage import Stage
from tuning.analysis.linalg import sharing
from tuning.analysis.noise import apparent_noise
from tuning.analysis.nyquist import margins
from tuning.analysis.performance import bearable_noise, loss_of, peak, static_rejection_db
from tuning.analysis.sensitivity import sensitivity_of
from tuning.analysis.sweep import Highest
from tuning.analysis.whole import Whole
from tuning.report.coupling import Coupled, coupled
from tuning.report.grades import PEAK_DB
from tuning.stages.ring import Matrices, Ring
from tuning.structure.plants import Plant
from tuning.words import duration, where


@dataclass(frozen=True)
class Checked:
    """See docs/reference/figures.md. An unstable loop has NaN for those it lacks."""

    source: str
    stable: bool
    pole_radius: float
    unstable_poles: int
    difference: float
    absent_bpms: list[int]
    absent_correctors: list[int]
    notes: tuple[str, ...]
    doubling_seconds: float = math.nan
    gain_margin_db: float = math.nan
    phase_margin_deg: float = math.nan
    loss_db: float = math.nan
    peak_db: float = math.nan
    peak_hz: float = math.nan
    static_rejection_db: float = math.nan
    choices: Sequence[dict[str, Any]] = ()
    coupling: Coupled | None = None


def check(design: Design, matrix: Matrices, other_plane: Design | None = None) -> Checked:
    """The exact stability test and the main figures, on another matrix of the design's ring.

    Devices are matched by name. Raises `InputError` if the two do not fit together. With stages,
    `matrix` may be a list of responses. If it has cross-plane blocks, both planes are tested
    together, with the design `other_plane` or else a dense one.
    """
    ring = Ring.of(design, matrix)
    checked = _with_stages(ring) if design.stages[1:] else _alone(design, ring.plants[0])
    if not checked.stable:
        return checked
    coupling, notes = coupled(ring, other_plane)
    stable = not coupling or coupling.stable
    return replace(checked, stable=stable, coupling=coupling, notes=(*checked.notes, *notes))


def _with_stages(ring: Ring) -> Checked:
    """The margins and the loss are the worst of the arrays that have other matrices, each alone."""
    design, certificates = ring.design, ring.certificates
    checked = Checked(
        ring.source,
        all(one.stable for one in certificates.values()),
        max(one.pole_radius for one in certificates.values()),
        max(one.unstable_poles for one in certificates.values()),
        max(plant.difference for plant in ring.plants.values()),
        ring.absent_bpms,
        ring.absent_correctors,
        tuple(ring.notes),
        choices=[{"stages": list(one), "stable": it.stable} for one, it in certificates.items()],
    )
    if not checked.stable:
        return checked
    layers = ((design.stages[at], plant) for at, plant in ring.plants.items())
    arrays = [_alone(Design((layer.alone,)), plant) for layer, plant in layers if not layer.is_rf]
    whole = Whole(design.stages, ring.matrix)
    top = whole.peak()
    return replace(
        checked,
        notes=(*checked.notes, *_ringing(checked.source, top)),
        gain_margin_db=min((one.gain_margin_db for one in arrays), default=math.nan),
        phase_margin_deg=min((one.phase_margin_deg for one in arrays), default=math.nan),
        loss_db=max((one.loss_db for one in arrays), default=math.nan),
        peak_db=top.db,
        peak_hz=top.hz,
        static_rejection_db=whole.static_rejection_db(),
    )


def _ringing(source: str, top: Highest) -> list[str]:
    text = f"it is stable, but amplifies some disturbances {top.value:.1f} times, {where(top.hz)}"
    return [f"warning: on {source} {text}"] * (top.db > PEAK_DB[1])


def _alone(design: Design, plant: Plant) -> Checked:
    certificate = certify([_stage(design, plant)])
    checked = Checked(
        plant.response.source,
        certificate.stable,
        certificate.pole_radius,
        certificate.unstable_poles,
        plant.difference,
        plant.absent_bpms,
        plant.absent_correctors,
        plant.notes,
    )
    if not certificate.stable:
        growth = math.log2(max(certificate.pole_radius, 1)) * design.loop.sample_hz
        return replace(
            checked,
            doubling_seconds=1 / growth if growth else math.inf,
            notes=(*plant.notes, *_doubts(design, plant)),
        )
    moved = _moved(design, plant)
    loop = design.loop
    with sharing():
        own = sensitivity_of(*moved.stages[0].weighted_pair())
        spare = margins(moved.eigenvalues, loop)
        top = peak(own, loop)
        return replace(
            checked,
            notes=(*plant.notes, *_ringing(checked.source, top)),
            gain_margin_db=spare.gain_db,
            phase_margin_deg=spare.phase_deg,
            loss_db=loss_of(moved.stages[0]).db,
            peak_db=top.db,
            peak_hz=top.hz,
            static_rejection_db=static_rejection_db(own, loop),
        )


def stable_ring(
    design: Design, matrix: Matrices | None, say: Callable[[str], None] = lambda _: None
) -> Ring:
    """To report on or to simulate. With no matrix, it is the design's own.

    `say` is told how the devices differ. Raises `UnstableDesignError` if the loop is unstable.
    """
    if matrix is None:
        return Ring(design, {})
    ring = Ring.of(design, matrix)
    for text in ring.notes:
        say(text)
    if design.stages[1:]:
        if not all(one.stable for one in ring.certificates.values()):
            raise UnstableDesignError(instability(_with_stages(ring)))
    elif not certify([_stage(design, ring.plants[0])]).stable:
        raise UnstableDesignError(instability(_alone(design, ring.plants[0])))
    return ring


def array_on(ring: Ring, stage: int = 0) -> Design:
    """One array alone: the same gain and loop, with that ring's matrix for its response."""
    alone = Design((ring.design.stages[stage].alone,))
    return _moved(alone, ring.plants[stage]) if stage in ring.plants else alone


def _stage(design: Design, plant: Plant) -> Stage:
    return Stage(plant.response, plant.gain(design.gain), design.loop)


def instability(checked: Checked) -> str:
    if checked.coupling:
        return f"on {checked.source}, {checked.coupling.text}"
    if unstable := [one["stages"] for one in checked.choices if not one["stable"]]:
        closed = "; or ".join(" and ".join(names) for names in unstable)
        return f"the loop is unstable on {checked.source}, with these stages closed: {closed}"
    seconds = checked.doubling_seconds
    growth = f"doubles every {duration(seconds)}" if math.isfinite(seconds) else "never decays"
    return f"the loop is unstable on {checked.source}: an error {growth}"


def _moved(design: Design, plant: Plant) -> Design:
    """What tuning said of the other rings, and of the noise, does not hold for this one."""
    own = design.response.source or "another matrix"
    return design.replacing(
        response=replace(plant.response, noise=0.0),
        gain=plant.gain(design.gain),
        notes=(f"tuned for {own}, which differs by {plant.difference:.1%}", *plant.notes),
        report={key: value for key, value in design.report.items() if key != "rings"},
        measured=None,
        also={},
        other_eigenvalues=None,
    )


def _doubts(design: Design, plant: Plant) -> list[str]:
    used = np.ix_(*(np.sort(side.used) for side in (design.gain.bpms, design.gain.correctors)))
    noise = plant.response.noise or apparent_noise(np.nan_to_num(plant.response.matrix[used]))
    if not noise > (bearable := bearable_noise(design.stages[0])):
        return []
    return [
        f"{plant.response.source} has a noise of about {noise:.2g} in each entry, and the design "
        f"bears {bearable:.2g}: the ring itself may be stable, for noise alone can do this"
    ]
