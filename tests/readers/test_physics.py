"""What cannot be a ring's gets a warning, and what is a ring's gets none."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from symfb import Response, embedded_response, load_dispersion, load_response
from symfb.readers import load_planes, physics

R = embedded_response("y").matrix
RANDOM = np.random.default_rng(0)


@settings(max_examples=40)
@given(seed=st.integers(0, 9999), bpms=st.integers(6, 60))
def test_any_ring_passes_with_noise_a_dead_bpm_and_weak_correctors(seed, bpms):
    random = np.random.default_rng(seed)
    tune = bpms // 5 + random.uniform(0.1, 0.45)
    seen, kicked = 2 * np.pi * tune * (np.arange(bpms) + random.random((2, bpms))) / bpms
    betas = np.outer(*random.uniform(1, 25, (2, bpms)))
    matrix = np.sqrt(betas) * np.cos(np.abs(seen[:, None] - kicked) - np.pi * tune)
    matrix[:, ::3] /= 8
    matrix[2] = 0
    matrix += random.normal(0, 0.01 * matrix.std(), matrix.shape)
    assert not physics.matrix_warnings(Response(random.permutation(matrix)))


def test_no_real_ring_gets_a_warning(orm):
    paths = [*orm.glob("*.mat"), *orm.glob("*.txt"), *orm.glob("diamond2/[fs]*.npy")]
    found = [one for path in paths if "dispersion" not in path.name for one in load_planes(path)]
    assert len(found) > 20
    assert not [(one.source, one.warnings) for one in found if one.warnings]


@pytest.mark.parametrize(
    ("matrix", "unit", "doubt"),
    [
        (np.linalg.pinv(R), "", "as in an inverse"),
        (RANDOM.normal(size=(40, 30)), "", "as in noise"),
        (RANDOM.uniform(1, 20, (40, 6)), "", "keep one sign"),
        (R[:, ::2].T, "", "--transpose"),
        (R, "mm/rad", "Check its unit"),
    ],
    ids=["inverse", "noise", "optics", "transposed", "unit"],
)
def test_what_is_no_response_gets_a_warning(tmp_path, caplog, matrix, unit, doubt):
    np.savez(tmp_path / "r.npz", R=matrix, units=unit)
    assert doubt in " ".join(load_response(tmp_path / "r.npz").warnings)
    assert caplog.messages[0].startswith("warning: r.npz: ")


@pytest.mark.parametrize(("scale", "doubt"), [(1e-4, "too little"), (1e4, "too much"), (1, "")])
def test_a_dispersion_of_an_impossible_size_gets_a_warning(tmp_path, scale, doubt):
    like = embedded_response("x")
    np.save(tmp_path / "d.npy", scale * like.rf)
    warnings = load_dispersion(tmp_path / "d.npy", like).warnings
    assert [doubt in warning for warning in warnings] == [True] * bool(doubt)


def test_a_command_prints_a_warning_once(tmp_path):
    np.save(tmp_path / "r.npy", np.linalg.pinv(R))
    command = [sys.executable, "-m", "symfb", "inspect", tmp_path / "r.npy"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr.count("does not look like a ring's response") == 1
