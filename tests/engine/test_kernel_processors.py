"""The step, compiled for processors without AVX-512."""

import platform
import shutil
import subprocess

import numpy as np
import pytest
from llvmlite import binding
from numpy.testing import assert_allclose

import oracles
from irregular_rings import irregular_design
from lengths import long_except
from rings import exact_design
from symfb import Controller, Loop, parse_symmetry
from symfb.kernel import cache
from symfb.kernel.choice import KERNELS
from symfb.kernel.llvm import step
from symfb.kernel.processor import this_processor

# LLVM's name for each, the features that it reports, and its widest register.
PROCESSORS = {
    "SSE2": ("x86-64", ["sse2"], "xmm"),
    "AVX": ("sandybridge", ["sse2", "avx"], "ymm"),
    "AVX2": ("haswell", ["sse2", "avx", "avx2", "fma"], "ymm"),
}
DESIGNS = [
    *(
        exact_design(parse_symmetry(name, shape))
        for name, shape in (("bc-cs:2", (86, 70)), ("bc:15", (45, 105)), ("bc-cs:5", (115, 135)))
    ),
    irregular_design(5, Loop(delay=3), 6, (9, 11), rank=14)[0],
]


@pytest.fixture(params=PROCESSORS)
def widest_register(request, monkeypatch):
    """The host describes itself as an older processor."""
    name, wanted, register = PROCESSORS[request.param]
    features = binding.get_host_cpu_features()
    if platform.machine() != "x86_64" or not all(map(features.get, wanted)):
        pytest.skip(f"this machine cannot run {request.param}")
    older = type(features)(dict.fromkeys(wanted, True))
    monkeypatch.setattr(binding, "get_host_cpu_features", lambda: older)
    monkeypatch.setattr(binding, "get_host_cpu_name", lambda: name)
    monkeypatch.setattr("symfb.controller.this_processor", this_processor.__wrapped__)
    return register


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-11), ("float32", 1e-5)])
@pytest.mark.parametrize("kernel", long_except(KERNELS, "fused"))
@pytest.mark.parametrize("design", long_except(DESIGNS, DESIGNS[-1]))
@pytest.mark.usefixtures("widest_register")
def test_kicks_and_limits_are_right(design, kernel, precision, tolerance):
    orbits = np.random.default_rng(1).standard_normal((12, design.response.bpms))
    expected = oracles.kicks(design.gain_matrix(), design.loop, orbits)
    controller = Controller(design, kernel=kernel, precision=precision)
    found = [controller.step(orbit).copy() for orbit in orbits]
    assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())

    peak = np.abs(expected[0]).max()
    controller.reset()
    controller.step_limit = peak / 4
    assert_allclose(controller.step(orbits[0]), expected[0] / 4, rtol=0, atol=tolerance * peak)
    assert controller.limited == 2
    if design is DESIGNS[-1]:
        controller.kick_limit = peak / 8
        assert np.abs(controller.step(orbits[0])).max() == pytest.approx(peak / 8)


@pytest.mark.skipif(not shutil.which("objdump"), reason="objdump is not installed")
def test_the_code_has_no_wider_register_than_the_processor(widest_register, monkeypatch, tmp_path):
    monkeypatch.setenv("SYMFB_CACHE_DIR", "off")
    monkeypatch.setattr(cache, "keep", lambda _, code: (tmp_path / "step.o").write_bytes(code))
    step._compile.cache_clear()
    Controller(DESIGNS[-1], kernel="fused")
    listing = subprocess.check_output(["objdump", "-d", tmp_path / "step.o"], text=True)
    assert max(name for name in ("xmm", "ymm", "zmm") if name in listing) == widest_register
