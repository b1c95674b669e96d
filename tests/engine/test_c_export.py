"""The exported C, built with a real compiler, beside the Python controller and the dense filter."""

import ctypes
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import oracles
import tuning
from irregular_rings import irregular_design
from lengths import long_except
from rings import Plant, exact_design, mains, size_db
from symfb import Controller, Gain, Loop, load_response, parse_symmetry
from symfb.c_export import export_c
from symfb.kernel.processor import this_processor
from symfb.symmetry import permutation

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Wshadow", "-Wconversion"]
STRICT += ["-Wdouble-promotion", "-Wmissing-prototypes"]


LINES = Loop(sample_hz=1000, delay=3, reject_hz=(50, 180))


def regular(name, shape, delay=2):
    return exact_design(parse_symmetry(name, shape), Loop(delay=delay, leak=1e-3))


DESIGNS = {
    "dense": lambda: regular("none", (13, 61), delay=0),
    "one device": lambda: regular("none", (1, 1), delay=1),
    "cells": lambda: regular("bc:15", (105, 60), delay=8),
    "mirror": lambda: regular("cs", (75, 64)),
    "cells and mirror": lambda: regular("bc-cs:4", (88, 96)),
    "many cells": lambda: regular("bc:256", (256, 256)),
    "a large prime": lambda: regular("bc:67", (268, 335)),
    "lines": lambda: exact_design(parse_symmetry("bc:4", (24, 20)), LINES),
    "permutation": lambda: exact_design(permutation([2, 0, 1, 4, 3, 5], (96, 72))),
    "border and rank": lambda: irregular_design(1, Loop(delay=3), 6, (16, 16))[0],
    "weights": lambda: irregular_design(10, Loop(delay=0), 8, (15, 12))[0],
}


def gcc(*words):
    done = subprocess.run(["gcc", *STRICT, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:2000]


class Built:
    """An export, loaded into this process."""

    def __init__(self, design, folder, precision="double", flags=("-O0",), **options):
        source, *_ = export_c(design, folder / "ring.c", precision=precision, **options)
        (folder / "probe.c").write_text(
            '#include "ring.h"\nring_state state;\nint *const limited = &state.limited;\n'
        )
        gcc(*flags, "-shared", "-fPIC", source, folder / "probe.c", "-o", folder / "ring.so")
        self.library = ctypes.CDLL(str(folder / "ring.so"))
        self.real = getattr(ctypes, f"c_{precision}")
        self.state = ctypes.byref(ctypes.c_char.in_dll(self.library, "state"))
        self.kicks = np.empty(design.actuators.count, self.real)
        self.library.ring_init(self.state)

    @property
    def limited(self):
        return ctypes.POINTER(ctypes.c_int).in_dll(self.library, "limited")[0]

    def set_limits(self, *limits):
        return self.library.ring_set_limits(self.state, *map(self.real, limits))

    def reset(self, kicks):
        return self.library.ring_reset(self.state, np.array(kicks, self.real).ctypes)

    def step(self, orbit):
        orbit = np.array(orbit, self.real)
        return self.library.ring_step(self.state, orbit.ctypes, self.kicks.ctypes)


def assert_follows_python(design, built, tolerance):
    random, controller = np.random.default_rng(3), Controller(design)
    orbits = random.standard_normal((20, design.response.bpms))
    expected = oracles.kicks(design.gain_matrix(), design.loop, orbits)
    peak, seen = np.abs(expected).max(), set()
    for orbit, kicks in zip(orbits, expected, strict=True):
        assert built.step(orbit) == 0
        assert_allclose(built.kicks, kicks, rtol=0, atol=tolerance * peak)

    start = peak * random.uniform(-0.1, 0.1, len(built.kicks))
    assert built.reset(start) == 0
    controller.reset(start)
    for frame in range(60):
        orbit = random.standard_normal(design.response.bpms)
        orbit[design.gain.bpms.set_aside] = np.nan
        if frame % 3 == 0:
            most = 0.8 * np.abs(controller.kicks[design.gain.correctors.used]).max()
            limits = [np.inf, most][frame // 3 % 2], [np.inf, 0.001 * peak][frame // 6 % 2]
            controller.kick_limit, controller.step_limit = limits
        assert built.set_limits(*limits) == built.step(orbit) == 0
        assert_allclose(built.kicks, controller.step(orbit), rtol=0, atol=10 * tolerance * peak)
        assert built.limited == controller.limited
        seen.add(built.limited)
        if frame % 7 == 0:
            controller.skip()
            built.library.ring_skip(built.state)
    assert seen >= {0, 2, 4}


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-11), ("float", 1e-5)])
@pytest.mark.parametrize("kind", long_except(DESIGNS, "dense", "lines", "weights"))
def test_the_c_step_follows_the_python_controller(tmp_path, kind, precision, tolerance):
    design = DESIGNS[kind]()
    assert_follows_python(design, Built(design, tmp_path, precision), tolerance)


@pytest.mark.parametrize(
    ("lanes", "flags"), [(1, ["-O2"]), *long_except([(8, ["-O3", "-ffp-contract=fast"])])]
)
def test_other_vector_lengths_and_optimised_builds_agree(tmp_path, lanes, flags):
    design = DESIGNS["weights"]()
    assert_follows_python(design, Built(design, tmp_path, flags=flags, lanes=lanes), 1e-11)


@pytest.mark.parametrize(
    ("kind", "precision", "flags"),
    long_except(
        [
            ("weights", "double", "-O0"),
            ("cells", "float", "-O2"),
            ("cells and mirror", "double", "-O2"),
            ("border and rank", "float", "-O0"),
        ],
        ("weights", "double", "-O0"),
    ),
)
def test_the_hosts_own_vectors_agree(tmp_path, kind, precision, flags):
    design, lanes = DESIGNS[kind](), this_processor().lanes * (2 if precision == "float" else 1)
    built = Built(design, tmp_path, precision, [flags, "-march=native"], lanes=lanes)
    assert_follows_python(design, built, 1e-5 if precision == "float" else 1e-11)


def test_vectors_stay_within_the_callers_arrays_and_can_be_turned_off(tmp_path):
    source, _, test = export_c(
        DESIGNS["weights"](), tmp_path, precision="float", lanes=4, limits=True
    )
    gcc("-fsanitize=address,undefined", "-fno-sanitize-recover", source, test, "-o", tmp_path / "a")
    subprocess.run([tmp_path / "a"], check=True, env={"ASAN_OPTIONS": "detect_leaks=0"})
    for flags, used in (([], True), (["-DSYMFB_PLAIN_C"], False), (["-U__GNUC__"], False)):
        text = subprocess.check_output(["gcc", "-E", *flags, source], text=True)
        assert ("vector_size" in text) == ("__builtin" in text) == used


@pytest.mark.parametrize("method", long_except(["auto", "dense"]))
def test_a_tuned_real_ring_follows_the_python_controller(tmp_path, orm, method):
    response = load_response(orm / "australian.mat", plane="y")
    design = tuning.tune(response, method=method, loop=Loop(delay=8))
    assert_follows_python(design, Built(design, tmp_path, flags=["-O2"]), 1e-11)


@pytest.mark.parametrize(
    ("precision", "hz"), long_except([("double", 50), ("float", 60)], ("float", 60))
)
def test_the_c_step_rejects_a_line_by_20_db_more(tmp_path, precision, hz):
    design = regular("bc:4", (12, 12))
    left = []
    for lines in ((), (hz,)):
        (folder := tmp_path / f"{len(lines)}").mkdir()
        design = design.replacing(loop=Loop(delay=8, reject_hz=lines))
        built = Built(design, folder, precision)

        def step(orbit, built=built):
            assert built.step(orbit) == 0
            return built.kicks

        left.append(size_db(Plant(design).run(step, mains(design, hz, 6000))[-1000:]))
    assert left[1] < left[0] - 20


def test_a_large_shuffled_ring_is_copied_through_a_table(tmp_path):
    design, _ = irregular_design(2, Loop(delay=1), 16, (72, 3))
    assert_follows_python(design, Built(design, tmp_path), 1e-11)
    assert "from[j]" in (tmp_path / "ring.c").read_text()


@pytest.mark.parametrize(
    "kind", long_except(["cells and mirror", "many cells", "border and rank", "weights"], "weights")
)
def test_the_object_holds_the_structure_and_needs_no_library(tmp_path, kind):
    design = DESIGNS[kind]()
    gcc("-c", export_c(design, tmp_path)[0], "-o", tmp_path / "step.o")
    table = subprocess.check_output(["nm", "-S", tmp_path / "step.o"], text=True)
    symbols = {words[-1]: words for words in map(str.split, table.splitlines())}
    assert int(symbols["coefficients"][1], 16) < design.gain_matrix().nbytes / 2
    assert {name for name, words in symbols.items() if words[-2] == "U"} <= {"memcpy", "memset"}


def test_bad_values_are_refused_and_the_limits_are_never_passed(tmp_path):
    design = DESIGNS["dense"]()
    built, controller = Built(design, tmp_path, "float"), Controller(design)
    for orbit in np.random.default_rng(0).standard_normal((3, 13)):
        assert built.step(orbit) == 0
        before = built.kicks.copy()
        assert_allclose(before, controller.step(orbit), atol=1e-6)
        for bad in (np.nan, -np.inf, 1e38):
            built.kicks[:] = 7
            assert built.step(np.r_[np.zeros(12), bad]) == built.reset(np.full(61, bad)) == -1
            assert_array_equal(built.kicks, before)
        assert built.set_limits(0, 1) == built.set_limits(1e-9, np.nan) == -1
    limit, step = np.float32(0.7), np.float32(0.3)
    built.set_limits(limit, step)
    for orbit in 1e6 * np.random.default_rng(0).standard_normal((300, 13)):
        before = built.kicks.copy()
        built.step(orbit)
        assert np.abs(built.kicks).max() <= limit
        assert np.abs(built.kicks - before).max() <= step


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design = DESIGNS["weights"]().replacing(loop=Loop(reject_hz=[50]))
    design.save("d.npz")
    return design


@pytest.mark.parametrize("precision", long_except(["double", "float"], "float"))
def test_the_test_vectors_pass_a_sound_build_and_fail_a_wrong_one(saved, cli, precision):
    files = cli.json("export", "d.npz", "-o", "7 ring-é.c", "--precision", precision)

    def check():
        gcc("-fsanitize=undefined", "-fno-sanitize-recover", files["output"], files["test"])
        return subprocess.run(["./a.out"], capture_output=True, text=True)

    assert check().stdout.startswith("passed")
    source = Path(files["output"])
    source.write_text(source.read_text().replace("real leak = 1e-06", "real leak = 1e-02"))
    failed = check()
    assert (failed.returncode, "the kicks differ" in failed.stdout) == (1, True)


def test_two_planes_link_into_one_program_but_not_under_fast_math(saved, cli):
    cli.json("export", "d.npz", "--format", "c", "-o", "x")
    cli.json("export", "d.npz", "--format", "c", "-o", ".", "--name", "y")
    Path("main.c").write_text(
        '#include "x.h"\n#include "feedback.h"\nstatic x_state x;\nstatic y_state y;\n'
        "int main(void) { x_init(&x); y_init(&y); return X_BPMS - Y_BPMS; }\n"
    )
    gcc("main.c", "x.c", "feedback.c")
    with pytest.raises(AssertionError, match="check for NaN"):
        gcc("-ffast-math", "-c", "x.c")


def test_users_text_stays_text(tmp_path):
    names = ('*/ "q" /*', "line\n#error here", "back\\", "??/", "µrad ∑1", "$name %s", "\x017")
    design = regular("none", (7, 2))
    response = replace(design.response, bpm_names=names, source="a*/b\n.mat", kick_unit="µrad")
    library = Built(design.replacing(response=response), tmp_path).library
    found = (ctypes.c_char_p * 7).in_dll(library, "ring_bpm_names")
    assert tuple(name.decode() for name in found) == names
    assert list((ctypes.c_char_p * 2).in_dll(library, "ring_corrector_names")) == [None, None]
    assert ctypes.string_at(library.ring_source) == b"a*/b\n.mat"
    assert ctypes.string_at(library.ring_kick_unit).decode() == "µrad"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["-o", "a.c", "--name", "a;b"], "--name must be a C name"),
        (["-o", "a.c", "--lanes", "3"], "--lanes must be one of"),
        (["-o", "a.c", "--precision", "half"], "--precision must be one of double, float"),
        (["-o", "a.csv", "--precision", "float"], "--precision goes only with --format c"),
        (["-o", 'a"b.c'], "cannot include a header of this name"),
        (["-o", "a.h", "--format", "c"], "name a .c file"),
        (["-o", "absent/", "--format", "c"], "a folder that exists"),
        (["-o", "absent/a.c"], "not a writable folder"),
        (["-o", "taken.c"], "taken.h: cannot write it"),
    ],
)
def test_a_bad_export_is_refused_and_writes_nothing(saved, cli, words, cause):
    Path("taken.h").mkdir()
    assert cause in cli.refusal("export", "d.npz", *words)
    assert sorted(path.name for path in Path().iterdir()) == ["d.npz", "taken.h"]


def test_a_gain_outside_the_range_of_float_is_refused(tmp_path, cli):
    design = regular("none", (3, 3))
    response = replace(design.response, matrix=design.response.matrix * 1e-40)
    gain = Gain.from_matrix(design.gain_matrix() * 1e40)
    design.replacing(response=response, gain=gain).save(tmp_path / "d.npz")
    words = "export", tmp_path / "d.npz", "-o", tmp_path / "a.c"
    assert "does not fit single precision" in cli.refusal(*words, "--precision", "float")
    cli.json(*words)
