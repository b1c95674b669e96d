"""Generated rings, each with its symmetry written out as the paper does: with matrices."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

import oracles
from symfb import Design, Gain, Loop, Response, Symmetry, parse_symmetry
from symfb.stability import certify_modes
from symfb.stage import loop_eigenvalues
from symfb.symmetry import permutation


class Case(NamedTuple):
    symmetry: Symmetry
    generators: list
    seed: int

    def matrix(self):
        return np.random.default_rng(self.seed).standard_normal(self.symmetry.shape)

    def __repr__(self):
        return f"{self.symmetry.name} {self.symmetry.shape} seed {self.seed}"


def _on_blocks(images, blocks):
    return tuple(
        np.kron(np.eye(len(images), dtype=int)[images], np.eye(b, dtype=int)) for b in blocks
    )


@st.composite
def cases(draw, most_cells=9, most_block=11):
    kind = draw(st.sampled_from(["bc", "bc-cs", "cs", "perm", "none"]))
    cells = draw(st.integers(1, most_cells))
    blocks = draw(st.integers(1, most_block)), draw(st.integers(1, most_block))
    shape = cells * blocks[0], cells * blocks[1]
    generators = []
    if kind == "perm":
        images = draw(st.permutations(range(cells)))
        symmetry, generators = permutation(images, shape), [_on_blocks(images, blocks)]
    else:
        symmetry = parse_symmetry(f"{kind}:{cells}" if "bc" in kind else kind, shape)
    if "bc" in kind:
        generators.append(_on_blocks(np.roll(np.arange(cells), 1), blocks))
    if "cs" in kind:
        generators.append(tuple(np.eye(side, dtype=int)[::-1] for side in shape))
    return Case(symmetry, generators, draw(st.integers(0, 2**16)))


loops = st.builds(
    Loop,
    actuator_hz=st.floats(100, 20_000),
    bandwidth_hz=st.floats(10, 1000),
    delay=st.integers(0, 9),
    leak=st.sampled_from([1e-6, 1e-3, 0.1]),
)


def pole_radius(response, gain, loop):
    """By the product's own test, also for a loop that is unstable."""
    return certify_modes(loop_eigenvalues(response, gain), loop).pole_radius


def exact_design(symmetry, loop=None, seed=0):
    """A ring that has the symmetry exactly, with its regularised inverse."""
    matrix = symmetry.project(np.random.default_rng(seed).standard_normal(symmetry.shape))
    gain = Gain.from_matrix(oracles.regularised_inverse(matrix, 0.02), symmetry)
    return Design.of(Response(matrix), gain, loop or Loop(delay=2))


def _with_loop_gain(sigma, loop_gain, shape, loop, random):
    """A design whose K R is `loop_gain`, in the modes of an R with these singular values."""
    left, right = (np.linalg.qr(random.standard_normal((side, len(sigma))))[0] for side in shape)
    gain = Gain.from_matrix(right @ loop_gain / sigma @ left.T)
    return Design.of(Response(left * sigma @ right.T), gain, loop, regularisation=0.005)


def _turned(size, degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return size * np.array([[cos, -sin], [sin, cos]])


def ringing_design(shape, loop, seed):
    """Its modes are coupled, and pairs of them ring at any frequency. It may be unstable."""
    random, count = np.random.default_rng(seed), min(shape)
    sizes = np.sort(10 ** random.uniform(-4, 0, count))[::-1]
    loop_gain = np.diag(sizes) + 0.3 * np.triu(random.standard_normal((count, count)), 1) * sizes
    for at in range(0, count - 1, 2):
        angle = 90 - 10 ** random.uniform(-0.5, 1.9)
        loop_gain[at : at + 2, at : at + 2] = _turned(sizes[at], angle)
    return _with_loop_gain(np.geomspace(1, 0.003, count), loop_gain, shape, loop, random)


def hidden_resonance(loop):
    """As dense above 1 Hz, but its two weakest modes ring far below that."""
    sigma = np.array([1, 0.5, 5e-5, 5e-5])
    loop_gain = np.diag(sigma**2 / (sigma**2 + 0.005**2))
    loop_gain[2:, 2:] = _turned(1e-4, 85)
    return _with_loop_gain(sigma, loop_gain, (4, 4), loop, np.random.default_rng(0))


def measured(matrix, share, seed=0):
    """With noise of that share of the entries' rms, which it records."""
    noise = share * np.sqrt(np.mean(matrix**2))
    errors = noise * np.random.default_rng(seed).standard_normal(matrix.shape)
    return Response(matrix + errors, noise=noise)


def three_by_three(asymmetry):
    """The paper's circulant example. It is unstable at 1, and stable at 0.1."""
    first, second = asymmetry * (1 + 0.2j), asymmetry * (-4 - 4j)
    hat = [[0.1, first, np.conj(first)], [second, -2 + 1j, 0], [np.conj(second), 0, -2 - 1j]]
    fourier = np.fft.fft(np.eye(3)) / np.sqrt(3)
    return (fourier @ hat @ fourier.conj().T).real


def noisy(name, shape, error, seed):
    """A random ring with a symmetry, plus a random error."""
    random = np.random.default_rng(seed)
    exact = parse_symmetry(name, shape).project(random.standard_normal(shape))
    return exact + error * random.standard_normal(shape)


def circulant_gain(*eigenvalues):
    """The inverse of the 3 × 3 circulant matrix that the paper gives by its diagonal."""
    fourier = np.fft.fft(np.eye(3)) / np.sqrt(3)
    return (fourier @ np.diag(1 / np.array(eigenvalues)) @ fourier.conj().T).real


# The paper's T = 1/(s + 1), and its frequency of 1 rad/s.
ONE_RADIAN = 1 / (2 * np.pi)
SLOW_LOOP = Loop(bandwidth_hz=ONE_RADIAN)


def storage_ring(cells, bpms, correctors, seed, *, error=0.0, missing=0, extra=0):
    """A ring of random optics with devices removed, added and shuffled.

    Returns its matrix, and for each side the devices' places in the regular cell, -1 if extra.
    """
    random = np.random.default_rng(seed)
    tune = int(cells * max(bpms, correctors) / 6) + random.uniform(0.15, 0.35)
    depth, start = random.uniform(0.2, 0.4, 2), random.uniform(0, 2 * np.pi, 2)

    def devices(count):
        cell = (np.arange(count) + random.uniform(0.15, 0.85, count)) / count
        places = np.r_[
            np.add.outer(np.arange(cells), cell).ravel(), random.uniform(0, cells, extra)
        ]
        kinds = np.r_[np.tile(np.arange(count), cells), [-1] * extra].astype(int)
        kept = np.r_[random.permutation(cells * count)[missing:], cells * count + np.arange(extra)]
        kept = random.permutation(kept)
        angles = 2 * np.pi * np.outer(places[kept], [1, 2]) + start
        rate = 1 + np.cos(angles) @ depth
        phase = (
            (2 * np.pi * places[kept] + (np.sin(angles) - np.sin(start)) @ (depth / [1, 2]))
            * tune
            / cells
        )
        return (1 + error * random.standard_normal(len(kept))) / np.sqrt(rate), phase, kinds[kept]

    (left, phi, bpm_kinds), (right, psi, corrector_kinds) = devices(bpms), devices(correctors)
    wave = np.cos(np.abs(np.subtract.outer(phi, psi)) - np.pi * tune) / np.sin(np.pi * tune)
    return np.outer(left, right) * wave, bpm_kinds, corrector_kinds


class Plant:
    """A design's ring, with a first-order actuator and the design's delay."""

    def __init__(self, design):
        self.matrix, (_, self.pole) = design.response.matrix, oracles.poles(design.loop)
        self.fields = [np.zeros(self.matrix.shape[1])] * (design.loop.delay + 1)

    def run(self, step, disturbances):
        """The orbits, with a row for each frame. `step` turns an orbit into kicks."""
        orbits = np.array(disturbances, float)
        for orbit in orbits:
            orbit += self.matrix @ self.fields[0]
            field = self.pole * self.fields[-1] + (1 - self.pole) * step(orbit)
            self.fields = [*self.fields[1:], field]
        return orbits


def mains(design, hz, frames):
    """A line of size 1, shaped like random kicks."""
    matrix = design.response.matrix
    shape = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[1])
    wave = np.sin(2 * np.pi * hz / design.loop.sample_hz * np.arange(frames))
    return np.outer(wave, shape) / np.sqrt(np.mean(shape**2) / 2)


def size_db(orbits):
    return 10 * np.log10(np.mean(np.square(orbits)))
