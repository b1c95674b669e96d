"""The IOC with correctors that differ from one another, and with a fractional delay."""

import argparse
from dataclasses import replace

import numpy as np
import pytest
from wired import DESIGN, LOOP, Bench

import tuning
from ioc.config import load_config
from ioc.identification import measured_delay
from ioc.tools.commissioning import add_arguments, run
from sim_ioc import Ring, RingSettings
from symfb import Design, InputError
from symfb.filters import Filter
from tuning.retuning import retuned
from unequal import equalised

CORNERS = np.array([50.0, 8, 40, 12, 60, 5])
ORDER = [3, 0, 5, 1, 4, 2]
NAMED = replace(
    DESIGN.response,
    plane="x",
    orbit_unit="mm",
    kick_unit="mrad",
    bpm_names=tuple(f"B{at}" for at in range(9)),
    corrector_names=tuple(f"C{at}" for at in range(6)),
)


def new_config(folder, *options):
    rows = ["name,kind,plane,pv,unit,max,actuator_hz"]
    rows += [f"B{at},BPM,x,B{at}:X,um,," for at in range(9)]
    rows += [f"C{at},corrector,x,C{at}:I,urad,5000,{CORNERS[at]}" for at in ORDER]
    (folder / "list.csv").write_text("\n".join(rows))
    add_arguments(parser := argparse.ArgumentParser())
    files = "--devices", str(folder / "list.csv"), "-o", str(folder / "ioc.toml")
    run(parser.parse_args(["new", *files, *options]))
    return folder / "ioc.toml"


def true_lags(corners, delay):
    return Filter(200, np.exp(-2 * np.pi * corners / 200), delay=delay)


@pytest.mark.parametrize("with_matrix", [True, False])
def test_the_lists_corner_frequencies_equalise_a_closed_loop(tmp_path, with_matrix):
    names = {key: getattr(NAMED, key) for key in ("bpm_names", "corrector_names", "plane")}
    np.savez(tmp_path / "r.npz", response=NAMED.matrix, units="mm/mrad", **names)
    options = ["--clock=ring", "--sample-hz=200", "--delay=1.5", "--bandwidth-hz=10"]
    path = new_config(tmp_path, *options, *[f"--matrix={tmp_path / 'r.npz'}"] * with_matrix)
    design = load_config(path).planes["x"].design
    matrix = NAMED.matrix[:, ORDER]
    base = design.replacing(response=replace(design.response, matrix=matrix))
    retuned(base, matrix, ["dense"], None, 10, 0.005, [True] * 9, [True] * 6).save(tmp_path / "d")
    design, lags = Design.load(tmp_path / "d"), true_lags(CORNERS[ORDER], 1.5)
    hz = np.array([[3.0], [40.0]])
    assert design.stages[0].actuator(hz) == pytest.approx(lags(hz))
    ring = Ring(
        design.response,
        RingSettings(static_mm=2e-4, drift_mm=0, vibration_mm=0, noise_mm=0),
        dynamics={"slow": lags},
    )
    bench = Bench(design=design, ring=ring, growth_floor=1)
    first = np.abs(ring.beam).max()
    assert np.abs(bench.close(60).ring.beam).max() < 0.05 * first
    assert measured_delay(bench.status.response_to_a_move) == 1.5


def test_a_whole_delay_near_the_designs_is_accepted(tmp_path):
    tuning.tune(NAMED, "dense", loop=LOOP, delay=2.6, actuator_hz=CORNERS).save(tmp_path / "d.npz")
    path = new_config(tmp_path, "--clock=ring", str(tmp_path / "d.npz"))
    text = path.read_text()

    def design_with(delay):
        path.write_text(text.replace("delay = 2.6", delay))
        return load_config(path).planes["x"].design

    for delay in (2, 2.6, 3):
        assert design_with(f"delay = {delay}").stages[0].equaliser
    with pytest.raises(InputError, match="tune it again"):
        design_with("delay = 4")
    path.write_text(text.replace('clock = "ring"', "").replace("[link]", '[link]\nclock = "own"'))
    assert not load_config(path).planes["x"].design.stages[0].equaliser


@pytest.mark.parametrize("later", [0, 2])
def test_the_delay_is_measured_behind_sections_and_padding(later):
    stage = equalised(replace(DESIGN.stages[0], loop=replace(LOOP, delay=3.3)), 1, 2)
    real = replace(stage.actuator, delay=stage.actuator.delay + later)
    bench = Bench(design=Design((stage,)), ring=Ring(stage.response, dynamics={"slow": real}))
    bench.do("set_kicks", np.linspace(-1, 1, 6)).run(60)
    assert measured_delay(bench.status.response_to_a_move) == 3.3 + later
