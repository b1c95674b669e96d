import json
import subprocess
import sys

import numpy as np
import pytest

import loopback
from symfb import embedded_response


@pytest.mark.long
def test_the_demo_and_its_ring_read_one_plane_with_the_same_options(tmp_path):
    matrix = embedded_response("y").matrix[:, :66]
    np.savez(tmp_path / "r.npz", Ry=matrix.T, model=np.eye(3))
    words = f"demo --json --seconds 2 --port {loopback.IOC_PORT} --variable Ry --transpose".split()
    command = [sys.executable, "-m", "symfb", *words, "--matrix", tmp_path / "r.npz"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert "x" not in result
    assert result["y"]["rms_closed"] < result["y"]["rms_open"] / 2
