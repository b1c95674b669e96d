"""The controller's entries for compiled code, called as C would: by address, without the GIL."""

import ctypes

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import oracles
from irregular_rings import irregular_design
from symfb import Controller, Loop
from symfb.kernel.choice import KERNELS
from symfb.kernel.llvm.step import _compile

DESIGN = irregular_design(1, Loop(sample_hz=1000, bandwidth_hz=20, delay=3, reject_hz=50))[0]
BPMS, CORRECTORS = DESIGN.response.matrix.shape
ORBITS = np.random.default_rng(0).standard_normal((30, BPMS))

# ctypes releases the GIL round these calls, so a call back into Python would crash.
ON_ARRAY = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
ON_COUNT = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int64)

pytestmark = [
    pytest.mark.parametrize("precision", ["float64", "float32"]),
    pytest.mark.parametrize("kernel", KERNELS),
]


class FromC:
    def __init__(self, controller):
        self.native, self.type = controller.native, np.dtype(controller.precision)
        real = np.ctypeslib.as_ctypes_type(self.type)
        self.kicks = np.ctypeslib.as_array((real * CORRECTORS).from_address(self.native.kicks))
        self.limited = ctypes.c_uint64.from_address(self.native.limited)

    def step(self, orbit):
        return ON_ARRAY(self.native.step)(self.native.memory, np.array(orbit, self.type).ctypes)

    def reset(self, kicks):
        return ON_ARRAY(self.native.reset)(self.native.memory, np.array(kicks, self.type).ctypes)

    def coast(self, frames):
        return ON_COUNT(self.native.coast)(self.native.memory, frames)


def test_the_addresses_alone_keep_a_working_step(kernel, precision):
    core = FromC(Controller(DESIGN, kernel=kernel, precision=precision))
    _compile.cache_clear()
    expected = oracles.kicks(DESIGN.gain_matrix(), DESIGN.loop, ORBITS)
    for orbit, kicks in zip(ORBITS, expected, strict=True):
        assert core.step(orbit) == 0
        assert_allclose(core.kicks, kicks, rtol=0, atol=1e-5 * np.abs(expected).max())


def test_calls_from_c_and_from_python_share_one_state(kernel, precision):
    shared, alone = (Controller(DESIGN, kernel=kernel, precision=precision) for _ in range(2))
    core, start, seen = FromC(shared), np.linspace(-1, 1, CORRECTORS), set()
    assert core.reset(start) == 0
    alone.reset(start)
    assert_array_equal(core.kicks, start.astype(precision))
    for frame, orbit in enumerate(ORBITS):
        limits = [(np.inf, np.inf), (0.5, np.inf), (np.inf, 2**-10), (0.125, 2**-10)][frame % 4]
        shared.kick_limit, shared.step_limit = alone.kick_limit, alone.step_limit = limits
        assert core.coast(frame % 3) == core.coast(-1) == 0
        for _ in range(frame % 3):
            alone.skip()
        core.step(orbit) if frame % 5 else shared.step(orbit)
        assert_array_equal(core.kicks, alone.step(orbit))
        assert core.limited.value == shared.limited == alone.limited
        seen.add(alone.limited)
    assert seen >= {0, 2}


def test_a_refusal_changes_nothing(kernel, precision):
    core = FromC(Controller(DESIGN, kernel=kernel, precision=precision))
    undisturbed = Controller(DESIGN, kernel=kernel, precision=precision)
    for orbit, bad in zip(ORBITS, [np.nan, -np.inf, np.finfo(precision).max] * 2, strict=False):
        spoilt = orbit.copy()
        spoilt[DESIGN.gain.bpms.used[-1]] = bad
        assert core.step(spoilt) == core.reset(np.r_[np.zeros(CORRECTORS - 1), bad]) == -1
        assert core.step(orbit) == 0
        assert_array_equal(core.kicks, undisturbed.step(orbit))
