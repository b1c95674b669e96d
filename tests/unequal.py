"""Made-up unequal correctors, and their loop written with SciPy's filters."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from symfb.filters import Equaliser, Section


def equalised(stage, sections=1, most_padding=0, seed=0):
    """Eddy currents let through as little as a thirtieth at once. One corrector is plain."""
    random, count = np.random.default_rng(seed), stage.response.correctors
    lost = (1 - 30 ** -random.uniform(0, 1, count)) * (np.arange(count) != 1)
    parts = []
    for share in random.dirichlet(np.ones(sections), count).T if sections else ():
        slow, quick = (1 - lost) * random.uniform(0.2, 0.6, count), random.uniform(0.4, 0.9, count)
        gain = -share * lost
        parts.append(Section(slow * quick, slow + quick, gain, -0.99 * gain / quick))
    padding = random.integers(0, most_padding + 1, count)
    return replace(stage, equaliser=Equaliser(tuple(parts), padding))


def section_polynomials(stage, corrector):
    """Of 1 plus its sections, in powers of 1/z."""
    top = bottom = np.ones(1)
    for section in stage.equaliser.sections if stage.equaliser else ():
        k, d, gap_gain, slope_gain = (part[corrector] for part in section)
        poles = np.array([1, d - 2, 1 - d + k])
        zeros = np.convolve([1, -1], [gap_gain, gap_gain * (d - 1) + slope_gain * k])
        top = np.convolve(top, poles) + np.convolve(zeros, bottom)
        bottom = np.convolve(bottom, poles)
    return top, bottom


def _delay(frames):
    whole, part = divmod(frames, 1)
    return np.r_[np.zeros(int(whole)), 1 - part, part]


class _Filters:
    """One for each corrector, run frame by frame."""

    def __init__(self, fractions):
        self.fractions = fractions
        self.states = [np.zeros(max(map(len, one)) - 1) for one in fractions]

    def __call__(self, values):
        outputs = np.zeros(len(values))
        for at, fraction in enumerate(self.fractions):
            (outputs[at],), self.states[at] = lfilter(*fraction, [values[at]], zi=self.states[at])
        return outputs


def _each(stage):
    for at in range(stage.response.correctors):
        padding = stage.equaliser.padding[at] if stage.equaliser else 0
        yield *section_polynomials(stage, at), padding


def magnets(stage):
    """From a frame's kicks to the fields in the stage's next frame."""
    pole, delay = stage.loop.actuator_pole, stage.loop.delay
    fractions = []
    for top, bottom, padding in _each(stage):
        delayed = np.convolve(top, _delay(delay - padding))
        fractions.append(((1 - pole) * delayed, np.convolve(bottom, [1, -pole])))
    return _Filters(fractions)


class Law:
    """u_j = −(T/g_j)(K e − (1−leak) g_j u_j), where e lacks the faster stages' true fields."""

    def __init__(self, stages):
        self.stages, self.frame = stages, 0
        self.magnets = [magnets(one) for one in stages]
        self.inverses = [_Filters(list(self._inverse(one))) for one in stages]
        self.fields = [np.zeros(one.response.correctors) for one in stages]
        self.kicks = list(self.fields)

    @staticmethod
    def _inverse(stage):
        t_top, t_bottom = replace(stage.loop.target, delay=0).polynomials()
        pole = stage.loop.actuator_pole
        for top, bottom, padding in _each(stage):
            over = np.convolve(np.convolve(t_top[1:], [1, -pole]), bottom)
            yield np.convolve(over, _delay(padding)), (1 - pole) * np.convolve(t_bottom, top)

    def step(self, orbit):
        fields = list(self.fields)
        for index, stage in enumerate(self.stages):
            if self.frame % round(self.stages[0].loop.sample_hz / stage.loop.sample_hz):
                break
            seen = orbit
            for faster, field in zip(self.stages[:index], fields, strict=False):
                effect = faster.response.matrix if stage.is_rf else faster.effect.matrix()
                seen = seen - effect @ field
            estimate = stage.gain.matrix() @ seen - (1 - stage.loop.leak) * fields[index]
            self.kicks[index] = -self.inverses[index](estimate)
            self.fields[index] = self.magnets[index](self.kicks[index])
        self.frame += 1
        return np.concatenate(self.kicks)
