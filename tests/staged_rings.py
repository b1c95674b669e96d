"""Random rings with several stages, and their closed loop written out with no code of symfb's."""

import math
from collections import deque

import numpy as np

import oracles
from symfb import Gain, Loop, Response, Stage

FRAME_HZ = 1200.0


def random_stages(seed, error, periods=None):
    """Each is stable alone. The effects are off by `error`, as a share of the matrix."""
    random = np.random.default_rng(seed)
    periods = periods or np.cumprod([1, *random.choice([1, 2, 3, 5], random.integers(1, 3))])
    bpms, has_rf, stages = int(random.integers(3, 7)), random.random() < 0.5, []
    for index, period in enumerate(periods):
        is_rf, hz = has_rf and index == len(periods) - 1, FRAME_HZ / period
        over_an_array = index < len(periods) - 1 - has_rf
        matrix = random.standard_normal((bpms, 1 if is_rf else random.integers(2, 6)))
        settings = {
            "sample_hz": hz,
            "actuator_hz": hz * random.uniform(0.05, 0.5),
            "bandwidth_hz": hz * random.uniform(0.02, 0.2),
            "delay": int(random.integers(0, 4)),
            "leak": 1e-2,
        }
        loop, effect = Loop(**settings), None
        if over_an_array:
            loop = Loop(**settings, washout_hz=settings["bandwidth_hz"] / 20)
            effect = Gain.from_matrix(matrix + error * random.standard_normal(matrix.shape))
        gain = Gain.from_matrix(oracles.regularised_inverse(matrix, 0.1))
        stages.append(Stage(Response(matrix), gain, loop, effect, is_rf))
    return stages


class Magnets:
    """A lag and a delay, at the rate of the frames. Any further axes are independent runs."""

    def __init__(self, corner_hz, sample_hz, delay, start):
        self.pole, self.field = math.exp(-math.tau * corner_hz / sample_hz), start
        self.line = deque([start] * delay)

    def advance(self, kicks):
        self.line.append(kicks)
        self.field = self.pole * self.field + (1 - self.pole) * self.line.popleft()


class Plant:
    def __init__(self, stages, matrix=None, delays=None, start=None):
        hz, counts = stages[0].loop.sample_hz, [one.response.correctors for one in stages]
        self.matrix = np.hstack([one.response.matrix for one in stages])
        self.matrix, self.cuts = self.matrix if matrix is None else matrix, np.cumsum(counts)[:-1]
        self.start = np.zeros(sum(counts)) if start is None else start
        self.magnets = [
            Magnets(one.loop.actuator_hz, hz, delay * round(hz / one.loop.sample_hz), first)
            for one, delay, first in zip(
                stages,
                delays or [one.loop.delay for one in stages],
                np.split(self.start, self.cuts),
                strict=True,
            )
        ]

    @property
    def orbit(self):
        return self.matrix @ (np.concatenate([one.field for one in self.magnets]) - self.start)

    def advance(self, kicks):
        for magnets, own in zip(self.magnets, np.split(kicks.copy(), self.cuts), strict=True):
            magnets.advance(own)


class Law:
    """u = −(T/g)(K e − (1−leak) g u) for each stage, where e lacks the faster stages' fields."""

    def __init__(self, stages, frame_hz=None):
        self.stages, self.frame = stages, 0
        self.frame_hz = frame_hz or stages[0].loop.sample_hz
        self.gains = [one.gain.matrix() for one in stages]
        self.effects = [
            one.effect.matrix() if one.effect else one.response.matrix for one in stages
        ]
        zeros = [np.zeros(one.response.correctors) for one in stages]
        self.kicks, self.slow, self.before = list(zeros), list(zeros), list(zeros)
        self.models = [
            Magnets(one.loop.actuator_hz, one.loop.sample_hz, one.loop.delay, zero)
            for one, zero in zip(stages, zeros, strict=True)
        ]

    def step(self, orbit):
        fields = []
        for index, stage in enumerate(self.stages):
            loop, model = stage.loop, self.models[index]
            if self.frame % round(self.frame_hz / loop.sample_hz):
                break
            seen = orbit
            for faster, effect, field in zip(self.stages, self.effects, fields, strict=False):
                seen = seen - (faster.response.matrix if stage.is_rf else effect) @ field
            estimate = self.gains[index] @ seen - (1 - loop.leak) * model.field
            fast = estimate - self.slow[index]
            rate = 1 - math.exp(-math.tau * loop.washout_hz / loop.sample_hz)
            self.slow[index] = self.slow[index] + rate * fast
            target, _ = oracles.poles(loop)
            lead = (fast - model.pole * self.before[index]) * (1 - target) / (1 - model.pole)
            self.kicks[index], self.before[index] = target * self.kicks[index] - lead, fast
            fields.append(model.field)
            model.advance(self.kicks[index])
        self.frame += 1
        return np.concatenate(self.kicks)


def lifted_poles(stages, matrix=None, delays=None):
    """The eigenvalues of the map that takes all state through one frame of the slowest stage."""
    frames = round(stages[0].loop.sample_hz / stages[-1].loop.sample_hz)

    def places(law, plant):
        lines = [one.line for one in (*law.models, *plant.magnets)]
        own = [(vars(one), "field") for one in (*law.models, *plant.magnets)]
        lists = law.kicks, law.before, *lines
        washed = [at for at, one in enumerate(stages) if one.loop.washout_hz]
        own += [(law.slow, at) for at in washed]
        return own + [(one, at) for one in lists for at in range(len(one))]

    law, plant = Law(stages), Plant(stages, matrix, delays)
    sizes = [len(holder[key]) for holder, key in places(law, plant)]
    rows = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    for (holder, key), row in zip(places(law, plant), rows, strict=True):
        holder[key] = row
    law.slow = [one if one.ndim == 2 else one[:, None] for one in law.slow]
    plant.start = plant.start[:, None]
    for _ in range(frames):
        plant.advance(law.step(plant.orbit))
    return np.linalg.eigvals(np.vstack([holder[key] for holder, key in places(law, plant)]))
