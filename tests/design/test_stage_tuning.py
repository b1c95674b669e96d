"""Tuning an RF stage and one array over another, and tuning them again."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tuning
from lengths import long_except
from staged_rings import lifted_poles
from symfb import Design, InputError, Loop, Response
from symfb.errors import UnstableDesignError
from tuning.retuning import unmeasured_rf
from tuning.stages.stacking import rf_loop
from two_arrays import (
    BPMS,
    FAST,
    FAST_FLAGS,
    SLOW,
    SLOW_FLAGS,
    dispersion,
    matrix,
    named,
    settled,
    slow_design,
    whole_design,
)


def retuned(base, new=None, bpms=(), correctors=(), bandwidth_hz=FAST.bandwidth_hz, **options):
    flags = [
        ~np.isin(np.arange(count), without)
        for count, without in ((BPMS, bpms), (base.actuators.count, correctors))
    ]
    return tuning.retuned(base, new, ["auto"], None, bandwidth_hz, 0.005, *flags, **options)


def test_the_rf_leaves_the_least_weighted_kicks():
    weights = np.tile([1, 3, 0.5, 2], 6)
    options = {"corrector_weights": weights, "bpm_weights": {4: 3}, "exclude_bpms": [2]}
    design = tuning.tune(matrix("slow"), "dense", loop=SLOW, rf=dispersion(), **options)
    orbit, gain = np.random.default_rng(0).standard_normal(BPMS), design.gain_matrix()
    best = np.linalg.lstsq((gain @ dispersion() / weights)[:, None], gain @ orbit / weights)[0]
    assert_allclose(design.rf.gain.matrix() @ orbit, best)
    assert_allclose(design.rf.gain.matrix() @ dispersion(), 1)
    assert design.rf.gain.bpms.set_aside.tolist() == [2]


def test_every_form_of_a_dispersion_gives_the_same_stage(tmp_path):
    np.savetxt(tmp_path / "rf.txt", 1e6 * dispersion(), header="mm/MHz")
    ring = replace(named("slow"), rf=dispersion())
    backwards = Response(1e3 * dispersion()[::-1, None], "x", "", "um", "Hz", ring.bpm_names[::-1])
    for rf in ("column", tmp_path / "rf.txt", dispersion().tolist(), backwards, ring):
        assert_allclose(tuning.tune(ring, "dense", rf=rf).rf.response.matrix[:, 0], dispersion())


@pytest.mark.parametrize(
    ("array", "given", "expected"),
    [
        (Loop(1e4, 200, 20, 10), {}, Loop(1e4, 200, 0.2, 10)),
        (Loop(1e4, 700, 200, 8), {"sample_hz": 2500}, Loop(2500, 700, 1, 2)),
        (Loop(1e4, 700, 200, 8), {"sample_hz": 10}, Loop(10, 700, 0.5, 1)),
        (Loop(10, 5, 0.5, 1, leak=0.01, reject_hz=[3]), {}, Loop(10, 5, 0.05, 1)),
    ],
)
def test_the_rfs_loop_follows_the_arrays(array, given, expected):
    assert rf_loop(array, **given) == expected


@pytest.mark.long
def test_the_stages_hand_down_a_static_error_and_the_circumference():
    design, random = whole_design(), np.random.default_rng(0)
    error = matrix("slow") @ random.standard_normal(24) + random.standard_normal(BPMS)
    fast, _, _ = settled(design, error, 5)
    assert np.linalg.norm(fast) < 1e-3 * np.linalg.norm(np.linalg.pinv(matrix("fast")) @ error)
    _, slow, rf = settled(design, 100 * dispersion(), 3)
    assert rf == pytest.approx(-100, rel=1e-3)
    alone = np.linalg.pinv(matrix("slow")) @ (100 * dispersion())
    assert np.linalg.norm(slow) < 1e-2 * np.linalg.norm(alone)


@pytest.mark.parametrize("error", long_except([0, 0.01, 0.05], 0.01))
@pytest.mark.parametrize("weights", [None, np.tile([1, 2, 1, 0.5, 1], 6)])
def test_the_effect_is_cheap_and_leaves_the_poles_near_those_of_the_exact_one(error, weights):
    ring = matrix("fast", error)
    design = tuning.tune(ring, loop=FAST, over=slow_design(), bpm_weights=weights)
    assert design.stages[0].effect.coefficients < ring.size / 2
    own, exact = (
        np.sort(np.abs(lifted_poles(one.stages)))
        for one in (
            design,
            Design((design.stages[0].over(design.loop.washout_hz), *design.stages[1:])),
        )
    )
    assert own[-1] < 1
    assert_allclose(own[-60:], exact[-60:], atol=0.01)


def test_the_effect_drops_a_symmetry_that_only_the_gain_has():
    ring = matrix("fast") * np.tile([1.3, 1, 1, 0.8], 3)
    design = tuning.tune(ring, "frobenius", "bc:6", FAST, over=slow_design())
    assert (design.stages[0].effect.symmetry.name, design.stages[0].effect.rank) == ("bc:3", 0)
    assert_allclose(design.stages[0].effect.matrix(), ring, atol=1e-9)


def test_the_washout_is_lower_over_a_very_slow_array():
    below = tuning.tune(matrix("slow"), "dense", loop=Loop(10, 5, 0.2, 1))
    assert tuning.tune(matrix("fast"), "dense", loop=FAST, over=below).loop.washout_hz == 0.02


def test_the_rf_of_the_design_below_is_kept_changed_or_replaced():
    def rf(**options):
        return tuning.tune(named("fast"), "dense", loop=FAST, over=slow_design(), **options).rf

    assert rf() is slow_design().rf
    assert rf(rf_delay=7).loop == replace(slow_design().rf.loop, delay=7)
    assert_allclose(rf(rf=2 * dispersion()).gain.matrix(), rf().gain.matrix() / 2)


def test_bpms_in_another_order_are_matched_by_name():
    order = np.random.default_rng(0).permutation(BPMS)
    options = {"loop": FAST, "over": slow_design()}
    mixed = tuning.tune(named("fast", order), "dense", bpm_weights={0: 2}, **options)
    plain = tuning.tune(named("fast"), "dense", bpm_weights={int(order[0]): 2}, **options)
    assert_allclose(mixed.gain_matrix(), plain.gain_matrix(), atol=1e-12)
    assert mixed.response.bpm_names == slow_design().response.bpm_names


def test_a_bpm_that_one_stage_sets_aside_is_lost_to_all():
    below = tuning.tune(matrix("slow"), "dense", loop=SLOW, rf=dispersion(), exclude_bpms=[3])
    ring = matrix("fast")
    ring[8] = np.nan
    design = tuning.tune(ring, "dense", loop=FAST, over=below)
    assert [one.gain.bpms.set_aside.tolist() for one in design.stages] == [[3, 8]] * 3
    fresh = tuning.tune(matrix("slow"), "dense", loop=SLOW, rf=dispersion(), exclude_bpms=[3, 8])
    assert_allclose(
        Design(design.stages[1:]).actuators.gain_matrix(), fresh.actuators.gain_matrix()
    )
    assert "the design below is tuned again, without BPM 8 (from 0)" in design.notes


def test_the_whole_is_tested_on_the_other_matrices():
    """Each array bears this ring alone. With equal bandwidths, the two together do not."""
    below = tuning.tune(matrix("slow"), "dense", loop=replace(FAST, bandwidth_hz=200, delay=4))
    loop, weak = replace(FAST, bandwidth_hz=200), 0.2 * matrix("fast")
    alone = tuning.tune(matrix("fast"), "dense", loop=loop, also=weak)
    plant = np.hstack([weak, matrix("slow")])
    assert np.abs(lifted_poles((alone.stages[0].over(0.1), *below.stages), plant)).max() > 1
    with pytest.raises(UnstableDesignError, match="not stable together on other matrix 1"):
        tuning.tune(matrix("fast"), "dense", loop=loop, also=weak, over=below)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, values in (("fast", matrix("fast")), ("slow", matrix("slow")), ("rf", dispersion())):
        np.save(name, values)
    np.save("short", matrix("fast")[1:])
    np.save("zero", np.zeros(BPMS))
    slow_design().save("slow.npz")


def test_the_command_writes_and_counts_all_stages(folder, cli):
    plain, rf = ("--method", "frobenius", "--symmetry", "bc:6"), ("--rf", "rf.npy")
    cli.json("tune", "slow.npy", *plain, *SLOW_FLAGS, *rf, "--rf-sample-hz", 50, "-o", "a.npz")
    words = "tune", "fast.npy", *plain, *FAST_FLAGS, "--over", "a.npz", "-o", "b.npz"
    result = cli.json(*words)
    design = Design.load("b.npz")
    assert design.actuators.periods == (1, 4, 20)
    # A sixth of each matrix and of the effect, and the RF's row for the BPMs and the correctors.
    assert result["coefficients"] == design.coefficients == (360 + 720 + 360) // 6 + 30 + 12 + 24
    assert result["dense_coefficients"] == 30 * 37
    counts = [
        (one["name"], one["coefficients"], one["cross_coefficients"]) for one in result["stages"]
    ]
    assert counts == [("fast", 60, 72), ("slow", 120, 24), ("rf", 30, 0)]
    _, text, _ = cli(*words)
    assert "306 (dense has 1110: 3.6 times)" in text


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("short.npy --over slow.npz", "the same BPMs, but short.npy has 29 and slow has 30"),
        ("fast.npy --over slow.npz --sample-hz 1100", "1100 Hz is 4.4 times 250 Hz"),
        ("fast.npy --over slow.npz --plane y", "is for the y plane"),
        ("fast.npy --over slow.npz --washout-hz 50", "--washout-hz must be from"),
        ("fast.npy --washout-hz 1", "--washout-hz is for an array over another"),
        ("fast.npy --rf-bandwidth-hz 1", "--rf-bandwidth-hz is for an RF stage"),
        ("fast.npy --rf rf.npy --rf-sample-hz 3000", "--rf-sample-hz does not fit"),
        ("fast.npy --rf rf.npy --rf-bandwidth-hz -1", "--rf-bandwidth-hz must be"),
        ("short.npy --rf rf.npy", "has 30 BPMs, but the matrix has 29"),
        ("fast.npy --rf zero.npy", "zero at every BPM"),
        ("fast.npy --rf column", "has no response to the RF"),
    ],
)
def test_stages_that_do_not_fit_are_refused_before_any_search(
    folder, cli, words, cause, monkeypatch
):
    monkeypatch.delattr("tuning.tuner.tuned_array")
    assert cause in cli.refusal("tune", *words.split(), "-o", "out.npz")


def test_bpms_with_other_names_are_named():
    ring = replace(named("fast"), bpm_names=("odd", *named("fast").bpm_names[1:]))
    with pytest.raises(InputError, match="only fast has odd, and only the design below has B0"):
        tuning.tune(ring, loop=FAST, over=slow_design())


def test_only_the_stages_that_have_changed_are_tuned_again():
    base = whole_design()

    def kept(design):
        return [
            new.gain is old.gain for new, old in zip(design.stages[:2], base.stages, strict=False)
        ]

    assert kept(retuned(base)) == [True, True]
    slower, fewer = retuned(base, bandwidth_hz=2), retuned(base, correctors=[12 + 5])
    assert kept(slower) == [False, True]
    assert (slower.loop.bandwidth_hz, slower.loop.washout_hz, slower.stages[1].loop) == (
        2,
        0.2,
        SLOW,
    )
    assert kept(fewer) == [True, False]
    assert fewer.stages[1].gain.correctors.set_aside.tolist() == [5]
    new = np.c_[matrix("fast"), matrix("slow", 0.02), 2 * dispersion()]
    measured = retuned(base, new, noise=[0, 1e-5, 0])
    assert kept(measured) == [True, False]
    assert [one.response.noise for one in measured.stages] == [0, 1e-5, 0]
    assert_allclose(measured.rf.gain.matrix() @ dispersion(), 0.5)


def test_a_bpm_that_is_dead_in_a_new_matrix_is_set_aside_by_all():
    new = whole_design().actuators.response.matrix.copy()
    new[7, 12:36] = 0
    design = retuned(whole_design(), new, bpms=[1])
    assert [one.gain.bpms.set_aside.tolist() for one in design.stages] == [[1, 7]] * 3


def test_an_rf_stage_waits_until_it_is_measured():
    arrays = whole_design().with_rf(None)
    base = arrays.with_rf(unmeasured_rf(arrays, sample_hz=10))
    assert retuned(base, bpms=[2]).stages[-1].is_unmeasured
    new = np.c_[arrays.actuators.response.matrix, dispersion()]
    measured = retuned(base, new)
    assert_array_equal(measured.rf.gain.matrix(), whole_design().rf.gain.matrix())
    assert measured.actuators.periods == (1, 4, 100)


def test_another_bandwidth_keeps_every_gain():
    changed = tuning.with_bandwidth(whole_design(), 1)
    assert (changed.stages[1:], changed.stages[0].effect) == (
        whole_design().stages[1:],
        whole_design().stages[0].effect,
    )
    assert (changed.loop.bandwidth_hz, changed.loop.washout_hz) == (1, 0.1)


def test_the_ioc_gets_its_part_of_retuning_with_no_scipy():
    code = "import sys, tuning.retuning; sys.exit('scipy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
