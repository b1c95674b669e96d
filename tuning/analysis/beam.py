"""Is the beam good? A design's figures for the spectrum that it holds, at its source points."""

import math
from functools import cached_property

import numpy as np

from symfb.arrays import Floats
from symfb.beam import Spectrum, source_readout
from symfb.stage import Stage
from tuning.analysis.figures import Analysed, Figures, Grade, figure, graded
from tuning.analysis.frequency_response import FrequencyResponse
from tuning.analysis.motion import Modes, motion, total
from tuning.words import counted, rounded

_POOR = 2.0  # times the specification
_WEAK = 0.5  # A mode with less loop gain than this is weak.
_LINE = 0.03  # of its frequency, to either side
_PROMINENT = 3  # times the density of the frequencies round a line
_WORTH_SAYING = 0.05  # of the variance that is left


class BeamAnalysis(Analysed):
    """Motions are rms, in µm and µrad, of the true beam with the other plane's loop open.

    Args:
        stage: The first stage, which has the source points and their specification.
        spectrum: The beam's, with the loop open.
        response: The closed loop, of all stages on the plant.

    Attributes:
        bpms: How many are in use.
        points: The source points whose BPMs are both in use.
    """

    def __init__(self, stage: Stage, spectrum: Spectrum, response: FrequencyResponse) -> None:
        self.stage = stage
        self._response = response
        self._bpms = np.flatnonzero(response.joined.bpms)
        self.bpms = len(self._bpms)
        self.spectrum = spectrum.of_bpms(self._bpms, 1000 / stage.response.millimetre)
        self.points = [
            one
            for one in stage.sources
            if np.isin([one.upstream, one.downstream], self._bpms).all()
        ]

    @figure("Beam", "Recording")
    def recording(self) -> str:
        return self.spectrum.source

    @figure(
        "Beam",
        "Beam motion",
        lambda it: f"{rounded(it.closed_um)} um, from {rounded(it.open_um)} with the loop open",
        "rms over the BPMs",
    )
    def closed_um(self) -> float:
        return total(self.closed[: self.bpms])

    @figure()
    def open_um(self) -> float:
        return total(self.opened[: self.bpms])

    @figure(
        "Beam",
        "The least possible",
        lambda it: f"{rounded(it.least_um)} um",
        "for any linear controller with this delay and this noise",
    )
    def least_um(self) -> float:
        return min(self._modes.least_motion(self._delay), self.closed_um)

    @figure("Beam", "BPM noise", lambda it: f"{rounded(it.noise_um)} um", "rms, in each frame")
    def noise_um(self) -> float:
        return math.sqrt(self.spectrum.noise.mean())

    @figure()
    def specification(self) -> float:
        return self.stage.request.specification

    @figure("Beam", "Worst source point", lambda it: it.worst_text, "as a share of the beam itself")
    def worst_share(self) -> float:
        return max(map(_share, self.sources), default=math.nan)

    @figure()
    def sources(self) -> list[Figures]:
        opened, closed = (
            np.sqrt(np.maximum(one[self.bpms :].sum(axis=1), 0)).reshape(2, -1).tolist()
            for one in (self.opened, self.closed)
        )
        return [
            Figures(
                name=one.name,
                open_um=opened[0][at],
                closed_um=closed[0][at],
                size_share=closed[0][at] / one.size_um,
                open_urad=opened[1][at],
                closed_urad=closed[1][at],
                divergence_share=closed[1][at] / one.divergence_urad,
            )
            for at, one in enumerate(self.points)
        ]

    @figure()
    def obstacles(self) -> list[Figures]:
        """What the variance that is left is made of, from the largest part."""
        modes, stage = self._modes, self.stage
        gains = modes.gains(stage.regularisation)
        left = 1 / (1 + np.outer(gains, stage.loop.open_loop(modes.spectrum.hz)))
        beam = (modes.power - modes.noise) * np.abs(left) ** 2
        is_weak = gains[:-1] < _WEAK
        hz, line = self._strongest_line(beam[:-1][~is_weak].sum(axis=0))
        parts = {
            "delay": beam[:-1][~is_weak].sum() - line,
            "line": line,
            "noise": np.sum(modes.noise * np.abs(1 - left) ** 2),
            "weak modes": beam[:-1][is_weak].sum(),
            "uncorrectable": beam[-1].sum(),
        }
        quicker = rounded(modes.least_motion(self._delay / 2))
        texts = {
            "delay": "motion that is too quick for the delay"
            + f": with half of it, the least possible is {quicker} um" * (self._delay > 0),
            "line": f"the line at {rounded(hz)} Hz: find its source",
            "noise": "the BPMs' noise, which the loop puts on the beam",
            "weak modes": f"in {counted(modes.counts[:-1][is_weak].sum(), 'weak mode')}, which the "
            "loop corrects slowly",
            "uncorrectable": "orbits that no corrector can make",
        }
        whole = sum(max(part, 0) for part in parts.values()) or 1
        return [
            Figures(cause=cause, share=float(part / whole), text=texts[cause])
            for cause, part in sorted(parts.items(), key=lambda item: -item[1])
            if part > _WORTH_SAYING * whole
        ]

    @property
    def overall_grade(self) -> Grade:
        return graded(self.worst_share, (self.specification, _POOR * self.specification))

    @property
    def worst_text(self) -> str:
        worst = max(self.sources, key=_share)
        what = "size" if worst.size_share >= worst.divergence_share else "divergence"
        return (
            f"{worst.name}, at {self.worst_share:.1%} of the beam's {what}, where "
            f"{100 * self.specification:g}% is specified"
        )

    @cached_property
    def opened(self) -> Floats:
        """The variance in each band: at each BPM, then each source's position, then each angle."""
        return motion(self.spectrum, None, self._readout)

    @cached_property
    def closed(self) -> Floats:
        """The same with the loop closed."""
        return motion(self.spectrum, self._response.reject, self._readout)

    @property
    def _readout(self) -> Floats:
        at_sources = source_readout(self.points, self.stage.response.bpms)[:, self._bpms]
        return np.vstack([np.eye(self.bpms), at_sources])

    @cached_property
    def _modes(self) -> Modes:
        joined = self._response.joined
        return Modes(joined.response[:, joined.stage_of == 0], self.spectrum)

    @property
    def _delay(self) -> float:
        return float(np.min(self.stage.actuator.delay))

    def _strongest_line(self, variance: Floats) -> tuple[float, float]:
        """Return the frequency and the variance of the largest narrow peak, if there is one."""
        hz, shares = self.spectrum.hz, self.spectrum.shares
        distance = np.abs(np.log(hz / hz[:, None]))
        near, round_about = distance < _LINE, (distance >= _LINE) & (distance < 8 * _LINE)
        usual = (round_about @ variance) / (round_about @ shares + 1e-300) * (near @ shares)
        excess = np.where(
            round_about.any(axis=1) & (near @ variance > _PROMINENT * usual),
            near @ variance - usual,
            0,
        )
        at = excess.argmax()
        return float(hz[np.where(near[at], variance / shares, -np.inf).argmax()]), float(excess[at])


def _share(source: Figures) -> float:
    return float(max(source.size_share, source.divergence_share))
