"""The choice of kernel, in cases where benchmarks/kernel_choice.py finds a wide gap."""

import numpy as np
import pytest

from irregular_rings import irregular_design
from symfb import Gain, Loop, parse_symmetry
from symfb.kernel.choice import KERNELS, choose_kernel
from symfb.kernel.processor import DOUBLE, Processor

AVX512 = Processor(8, 32, DOUBLE)


def choose(gain):
    return choose_kernel(gain, KERNELS, AVX512)


def regular(name, devices):
    symmetry = parse_symmetry(name, (devices, devices))
    return Gain(symmetry, np.zeros(symmetry.coefficients))


@pytest.mark.parametrize(
    ("name", "devices", "kernel"),
    [
        ("bc:4", 88, "fused"),
        ("bc:1024", 1024, "fused"),
        ("bc:97", 776, "fused"),
        ("bc:509", 1018, "fftw"),
        ("bc:67", 67, "dense"),
        ("bc:2", 8, "dense"),
        ("none", 88, "dense"),
    ],
)
def test_a_ring_gets_the_kernel_that_suits_it(name, devices, kernel):
    assert choose(regular(name, devices))[0] == kernel


def test_the_mirror_is_used_where_it_halves_large_blocks():
    assert choose(regular("bc-cs:16", 768))[1].mirrored


@pytest.mark.parametrize(("blocks", "kernel"), [((32, 32), "fused"), ((4, 4), "dense")])
def test_a_border_and_a_rest_are_kept_apart_only_on_a_large_ring(blocks, kernel):
    assert choose(irregular_design(3, Loop(), 6, blocks, rank=9)[0].gain)[0] == kernel
