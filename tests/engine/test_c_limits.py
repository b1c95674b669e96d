"""Each corrector's limits and the operating point in the exported C, built with a real compiler."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from limited_rings import IRREGULAR, LARGE, RING, WEIGHTED, dense_design, random_limits
from numpy.testing import assert_allclose, assert_array_equal
from test_c_export import Built, gcc

from lengths import long_except
from symfb import Controller
from symfb.c_export import export_c

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")

DESIGNS = {"lines": IRREGULAR, "weighted": WEIGHTED, "one device": dense_design(np.ones((1, 1)))}


def given(built, function, *arrays):
    arrays = [np.array(array, built.real) for array in arrays]
    return getattr(built.library, f"ring_{function}")(built.state, *(one.ctypes for one in arrays))


def at_limit(built):
    sides = np.full(len(built.kicks), 7, ctypes.c_int)
    built.library.ring_at_limit(built.state, sides.ctypes)
    return sides


@pytest.mark.parametrize(
    ("kind", "precision", "lanes", "flags"),
    long_except(
        [
            ("lines", "double", 4, "-O0"),
            ("weighted", "float", 1, "-O0"),
            ("lines", "float", 8, "-O2"),
            ("weighted", "double", 8, "-O3"),
            ("one device", "double", 1, "-O2"),
        ],
        ("lines", "double", 4, "-O0"),
    ),
)
def test_the_c_step_follows_the_python_controller(tmp_path, kind, precision, lanes, flags):
    design, random, seen = DESIGNS[kind], np.random.default_rng(0), set()
    built = Built(design, tmp_path, precision, [flags], lanes=lanes, limits=True)
    controller, count = Controller(design), len(built.kicks)
    size = 3 / np.linalg.norm(design.gain_matrix(), axis=1).max()
    for frame in range(120):
        if frame % 50 == 0:
            controller.reset(start := random.uniform(-1, 1, count))
            assert built.reset(start) == 0
        if frame % 10 == 0:
            limits = (
                random_limits(random, count)
                if frame % 70
                else np.outer([-1, 1], np.full(count, np.inf))
            )
            controller.limits = low, high = np.array(limits, built.real)
            controller.kick_limit = 0.5 if frame % 40 == 30 else np.inf
            controller.step_limit = random.uniform(0.1, 0.3, count) * (np.inf if frame % 20 else 1)
            controller.operating_point = 1e4 * random.standard_normal(count)
            assert not any(
                [
                    built.set_limits(controller.kick_limit, 1),
                    given(built, "set_corrector_limits", low, high),
                    given(built, "set_step_limits", controller.step_limit),
                    given(built, "set_operating_point", controller.operating_point),
                ]
            )
        orbit = size * random.standard_normal(design.response.bpms)
        assert built.step(orbit) == 0
        tolerance = 1e-9 if precision == "double" else 1e-3
        assert_allclose(built.kicks, controller.step(orbit), rtol=0, atol=tolerance)
        assert_array_equal(at_limit(built), controller.at_limit)
        assert built.limited == controller.limited
        seen.add(built.limited)
    assert seen >= {2, 4, 6}


@pytest.mark.long
def test_the_c_step_gets_through_many_limits_over_several_frames(tmp_path):
    built, controller = Built(LARGE, tmp_path, limits=True), Controller(LARGE, limits=(-0.01, 0.01))
    assert given(built, "set_corrector_limits", *controller.limits) == 0
    orbit, flags = np.random.default_rng(0).standard_normal(120), []
    for _ in range(40):
        built.step(orbit)
        assert_allclose(built.kicks, controller.step(orbit), rtol=0, atol=1e-9)
        flags.append(built.limited)
    assert (flags[0], flags[-1]) == (12, 4)

    ones = np.ones(120)
    for bad in (np.r_[ones[1:], np.nan], -ones):
        assert given(built, "set_corrector_limits", 0 * ones, bad) == -1
        assert given(built, "set_step_limits", bad) == -1
    assert given(built, "set_corrector_limits", np.inf * ones, np.inf * ones) == -1
    assert given(built, "set_operating_point", np.inf * ones) == -1
    built.step(orbit)
    assert_allclose(built.kicks, controller.step(orbit), rtol=0, atol=1e-9)


@pytest.mark.parametrize("precision", long_except(["double", "float"]))
def test_the_test_vectors_check_the_limits_too(tmp_path, monkeypatch, cli, precision):
    monkeypatch.chdir(tmp_path)
    WEIGHTED.save("d.npz")
    cli.json("export", "d.npz", "-o", "a.c", "--precision", precision, "--limits")

    def check():
        gcc("-fsanitize=undefined", "-fno-sanitize-recover", "a.c", "a_test.c")
        return subprocess.run(["./a.out"], capture_output=True, text=True).stdout

    assert check().startswith("passed")
    source = Path("a.c").read_text()
    Path("a.c").write_text(
        source.replace("new_row = inverse_row;", "new_row = inverse_row * inverse_row;")
    )
    assert "the kicks differ" in check()


def test_without_the_option_there_is_no_matrix_and_the_header_says_so(tmp_path, cli):
    source, header, _ = (path.read_text() for path in export_c(RING, tmp_path, limits=False))
    assert "inverse" not in source
    assert "set_corrector_limits" not in header
    assert "--no-limits" in header
    RING.save(tmp_path / "d.npz")
    words = "export", tmp_path / "d.npz", "-o", tmp_path / "a.csv", "--limits"
    assert "--limits goes only with --format c" in cli.refusal(*words)
