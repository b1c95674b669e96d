"""The linear response of a pyAT ring's closed orbit, in m/rad.

Each corrector's kick is tracked through its own element, since a coil inside a quadrupole or a
dipole is focused on its way. The transfer matrices carry it on from there.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import at
import numpy as np

from symfb.arrays import Floats
from symfb.beam import SourcePoint
from symfb.errors import InputError
from symfb.readers import lattice_devices, names
from symfb.readers.labelled import couplings
from symfb.readers.options import Options
from symfb.response import Response

_STEP = 1e-6  # Of a kick, and of dp/p.
_AXES = {"x": 0, "y": 2}
_ROUNDING = 1e-10
_SHORTEST_STRAIGHT = 2.0  # metres
_VERTICAL_EMITTANCE = 0.01  # of the horizontal


class _Optics(NamedTuple):
    turn: Floats  # The matrix of one turn.
    transfer: Floats  # From the start to each element, and to the end.
    orbit: Floats  # At the same places.


class _Dispersion(NamedTuple):
    orbit: Floats  # Per dp/p, at each element and on each axis.
    compaction: float


def bending_turns(ring: Any) -> float:
    """Return the sum of the bending angles, in turns."""
    return float(sum(getattr(element, "BendingAngle", 0.0) for element in ring) / (2 * math.pi))


def responses(ring: Any, mended: list[str], options: Options) -> list[Response]:
    """Return each plane's response. `mended` are notes on how the ring was built."""
    is_listed = options.elements is not None
    planes = (lattice_devices.listed if is_listed else lattice_devices.found)(ring, options)
    has_rf = ring.is_6d
    optics = _optics(ring)
    if optics is None and has_rf:
        ring = ring.disable_6d(copy=True)
        optics = _optics(ring)
    if optics is None:
        raise InputError("the lattice has no stable closed orbit")
    turns = bending_turns(ring)
    # A device list describes a real machine, whose RF holds the orbit's length.
    add_rf = (is_listed or has_rf) and not ring.is_6d and turns != 0
    held = "RF frequency" if ring.is_6d or add_rf else "momentum"
    note = f"Computed from a lattice of {ring.circumference:.6g} m, at constant {held}."
    if has_rf and not ring.is_6d:
        note += " Its cavities and radiation give no stable orbit, and were switched off."
    if abs(turns - 1) > 0.01:
        note += f" It was closed on itself, though it bends by {360 * turns:.4g} degrees."
    dispersion = _dispersion(ring) if add_rf else None
    if turns and not add_rf and _rf_hz(ring):
        with suppress(at.AtError, ValueError):  # The matrix is sound without it.
            dispersion = _dispersion(ring)
    rf = _per_hertz(ring, dispersion)
    kicks = {
        plane: np.array([_kick(ring, i, optics.orbit[i], plane) for i in own.correctors.indices])
        for plane, own in planes.items()
    }

    def orbits(seen: str, indices: Any, kick: Floats) -> Floats:
        bpms = planes[seen].bpms.indices
        exits = np.add(indices, 1)
        matrix = _closed_orbits(optics, bpms, _AXES[seen], exits, kick)
        if add_rf and dispersion is not None:
            # A kick in dispersion lengthens the orbit, and the momentum makes up for that.
            eta = dispersion.orbit[exits]
            swept = eta[:, 0:4:2] * kick[:, 1:4:2] - eta[:, 1:4:2] * kick[:, 0:4:2]
            dp = -(swept.sum(axis=1) + kick[:, 5]) / (dispersion.compaction * ring.circumference)
            matrix += np.outer(dispersion.orbit[bpms, _AXES[seen]], dp)
        return matrix

    def block(seen: str, kicked: str) -> Floats:
        return orbits(seen, planes[kicked].correctors.indices, kicks[kicked])

    quadrupoles = [index for index, one in enumerate(ring) if isinstance(one, at.Quadrupole)]
    matrices = {plane: block(plane, plane) for plane in planes}
    coupled = {}
    if len(planes) == 2:
        blocks = block("y", "x"), block("x", "y")
        if max(np.abs(one).max() for one in blocks) >= _ROUNDING * np.abs(matrices["x"]).max():
            coupled = dict(zip("xy", couplings(matrices["x"], matrices["y"], *blocks), strict=True))
    result = []
    for plane, (bpms, correctors, choice) in planes.items():
        angles = kicks[plane][:, 1:4:2]
        is_rolled = np.abs(angles[:, _AXES[plane] // 2]) < 0.99 * np.hypot(*angles.T)
        if rolled := names.listing(correctors.labels[i] for i in np.flatnonzero(is_rolled)):
            choice += (f"Scaled by the cosine of their roll, in {plane}: {rolled}.",)
        response = Response(
            matrices[plane],
            plane=plane,
            orbit_unit="m",
            kick_unit="rad",
            bpm_names=bpms.labels,
            corrector_names=correctors.labels,
            notes=(note, *choice, *mended, *_redundancy(matrices[plane], correctors.labels, plane)),
            rf=None if rf is None else rf[bpms.indices, _AXES[plane]],
            coupling=coupled.get(plane),
            sources=_straights(ring, bpms.indices, bpms.labels, plane),
            magnets=orbits(plane, quadrupoles, _shifted(optics, quadrupoles, plane))
            if quadrupoles
            else None,
        )
        result.append(response)
    return result


def dispersions(ring: Any, mended: list[str], options: Options) -> list[Response]:
    """Return each plane's response to the RF frequency, which needs no correctors."""
    planes, choice = lattice_devices.chosen(ring, options.lattice_bpms, "bpms")
    if not _rf_hz(ring):
        raise InputError("the lattice has no cavity with a frequency, so its RF is not known")
    if _optics(ring.disable_6d(copy=True)) is None:
        raise InputError("the lattice has no stable closed orbit")
    if (rf := _per_hertz(ring, _dispersion(ring) if bending_turns(ring) else None)) is None:
        raise InputError("the lattice has no momentum compaction, so the RF cannot move its orbit")
    note = f"Computed from a lattice whose RF is at {_rf_hz(ring) / 1e6:.6g} MHz."
    notes = (note, *choice, *mended)
    result = []
    for plane, (indices, labels) in planes.items():
        own = rf[indices, _AXES[plane]]
        result.append(Response(own[:, None], plane, "", "m", "Hz", labels, notes=notes, rf=own))
    return result


def _optics(ring: Any) -> _Optics | None:
    """Return the linear optics around the closed orbit, or None if the ring is unstable."""
    everywhere = range(len(ring) + 1)
    try:
        start, orbit = ring.find_orbit(everywhere)
        find = ring.find_m66 if ring.is_6d else ring.find_m44
        turn, transfer = find(refpts=everywhere, orbit=start)
    except (at.AtError, ValueError):
        if ring.is_6d:  # As when the voltage does not make up for the radiation.
            return None
        raise
    if not np.isfinite(transfer).all() or np.abs(np.linalg.eigvals(turn)).max() > 1.001:
        return None
    return _Optics(turn, transfer, orbit)


def _kick(ring: Any, index: int, orbit: Floats, plane: str) -> Floats:
    """Return how the six coordinates at an element's exit change with its `KickAngle`."""
    element = ring[index].deepcopy()
    # Some pass methods ignore a KickAngle. Then a like magnet stands in, or a plain corrector.
    stand_ins = [element]
    if element.Length and isinstance(element, at.Multipole):
        stand_ins.append(element.deepcopy())
        kind = "Bnd" if isinstance(element, at.Dipole) else "Str"
        stand_ins[-1].PassMethod = f"{kind}MPoleSymplectic4Pass"
    rolls = {key: getattr(element, key) for key in ("R1", "R2") if hasattr(element, key)}
    stand_ins.append(at.Corrector(element.FamName, element.Length, [0, 0], **rolls))
    step = _STEP * np.equal(list(_AXES), plane)
    for one in stand_ins:
        own = np.array(getattr(one, "KickAngle", (0, 0)), float)
        exits = []
        for sign in (1, -1):
            one.KickAngle = own + sign * step
            exits.append(np.ravel(one.track(orbit.copy(), energy=ring.energy)))
        if (change := (exits[0] - exits[1]) / (2 * _STEP)).any():
            break
    return np.asarray(np.where(np.abs(change) < 1e-12, 0, change))  # As at a roll of 90 degrees.


def _shifted(optics: _Optics, indices: list[int], plane: str) -> Floats:
    """Return how the six coordinates at each element's exit change when it moves sideways."""
    size = len(optics.turn)
    shift = np.eye(size)[_AXES[plane]]
    entering = np.linalg.solve(optics.transfer[indices], shift)
    through = np.einsum("eij,ej->ei", optics.transfer[np.add(indices, 1)], entering)
    return np.pad(shift - through, ((0, 0), (0, 6 - size)))


def _straights(ring: Any, bpms: list[int], labels: Any, plane: str) -> tuple[SourcePoint, ...]:
    """Return the middle of each long straight between two BPMs, with the natural beam there."""
    places = ring.get_s_pos(range(len(ring) + 1))
    is_magnet = [isinstance(one, at.Quadrupole | at.Dipole) for one in ring]
    ends = [
        (first, (first + 1) % len(bpms), start, length)
        for first, (start, end) in enumerate(zip(bpms, np.roll(bpms, -1), strict=True))
        if (length := (places[end] - places[start]) % places[-1]) > _SHORTEST_STRAIGHT
        and not np.roll(is_magnet, -start)[: (end - start) % len(ring)].any()
    ]
    if not ends or not bending_turns(ring):
        return ()
    lossless = ring.disable_6d(copy=True)
    twiss = lossless.get_optics(range(len(ring) + 1))[2]
    _, i2, i3, i4, i5 = at.get_radiation_integrals(lossless, twiss=twiss)
    quantum = at.constants.Cq * ring.gamma**2
    axis = _AXES[plane] // 2
    emittance = quantum * i5 / (i2 - i4) * (_VERTICAL_EMITTANCE if axis else 1)
    spread = quantum * i3 / (2 * i2 + i4)  # The square of the energy's.
    if not (emittance > 0 and spread > 0):
        return ()
    points = []
    for first, last, start, length in ends:
        beta, alpha, half = twiss.beta[start, axis], twiss.alpha[start, axis], length / 2
        eta, slope = twiss.dispersion[start, 2 * axis : 2 * axis + 2]
        gamma = (1 + alpha**2) / beta
        size = (
            emittance * (beta - 2 * alpha * half + gamma * half**2)
            + spread * (eta + slope * half) ** 2
        )
        beam = 1e6 * np.sqrt([size, emittance * gamma + spread * slope**2])
        points.append(SourcePoint(f"after {labels[first]}", first, last, half, length, *beam))
    return tuple(points)


def _closed_orbits(
    optics: _Optics, bpms: list[int], axis: int, exits: Any, kicks: Floats
) -> Floats:
    """Carry each kick back to the start, where the orbit must close after a turn."""
    size = len(optics.turn)
    at_start = np.linalg.solve(optics.transfer[exits], kicks[:, :size, None])[:, :, 0].T
    closed = np.linalg.solve(np.eye(size) - optics.turn, optics.turn @ at_start)
    readout = optics.transfer[bpms, axis]
    is_downstream = np.greater_equal.outer(bpms, exits)
    return np.asarray(readout @ closed + is_downstream * (readout @ at_start))


def _rf_hz(ring: Any) -> float:
    """Return the main cavity's frequency, or 0. Harmonic cavities have higher ones."""
    stated = (float(one.Frequency) for one in ring if isinstance(one, at.RFCavity))
    return min((hz for hz in stated if hz > 0), default=0.0)


def _dispersion(ring: Any) -> _Dispersion:
    ring = ring.disable_6d(copy=True) if ring.is_6d else ring
    below, above = (ring.find_orbit4(dp, range(len(ring) + 1))[1] for dp in (-_STEP, _STEP))
    return _Dispersion((above - below) / (2 * _STEP), float(ring.get_mcf()))


def _per_hertz(ring: Any, dispersion: _Dispersion | None) -> Floats | None:
    """A higher frequency needs a shorter orbit: dp/p = -df / (α f)."""
    if dispersion is None or not (hertz := dispersion.compaction * _rf_hz(ring)):
        return None
    return -dispersion.orbit / hertz


def _redundancy(matrix: Floats, labels: tuple[str, ...], plane: str) -> list[str]:
    """Return a note on why a perfect ring has singular values of next to nothing."""
    same = np.abs(np.diff(matrix)).max(axis=0) < 1e-5 * np.abs(matrix).max()
    pairs = names.listing((f"{labels[i]} and {labels[i + 1]}" for i in np.flatnonzero(same)), 3)
    cause = f"some correctors share a place: {pairs}" if pairs else ""
    rank = np.linalg.matrix_rank(matrix, rtol=1e-10)
    if rank == min(matrix.shape):
        return [f"In {plane}, {cause}."] if cause else []
    cause = cause or "this happens where three correctors have no BPM between them"
    return [
        f"warning: the {plane} matrix is singular, with rank {rank} of {min(matrix.shape)}; "
        f"{cause}. Check the choice of devices."
    ]
