"""Frames, writes and faults in any order. Every write is checked on its way to the ring."""

from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)
from wired import DESIGN, LOOP, Bench

import oracles
import tuning
from ioc.clock import Clock, LockStep, OwnClock
from ioc.limits import Mode
from ioc.realtime.core import prepared
from ioc.site import Signal, SiteRules
from ioc.supervisor import Progress, State
from lengths import long_except
from sim_ioc import Faults, Ring
from symfb import Gain, InputError, UnstableDesignError

KICK, STEP = 2.0, 0.2
LOW = np.array([-2, -0.02, 0, -2, -1, -2])

numbers = st.floats(-2.5, 2.5) | st.floats(0.01, 0.3) | st.floats()
modes = st.builds(
    Mode,
    clock=st.sampled_from([Clock(), Clock(), OwnClock(), LockStep()]),
    read_only=st.sampled_from([False] * 7 + [True]),
    separate_correctors=st.booleans(),
    readbacks=st.booleans(),
    site=st.just(SiteRules((Signal("PAUSE", False),), mask_in_use=1)),
)


def vectors(length):
    return st.lists(st.floats(-2, 2), min_size=length, max_size=length) | st.lists(
        numbers, min_size=length - 1, max_size=length + 1
    )


@cache
def without(bpms, correctors):
    return tuning.tune(
        DESIGN.response, "dense", loop=LOOP, exclude_bpms=bpms, exclude_correctors=correctors
    )


@cache
def radius(design):
    used = np.ix_(design.gain.bpms.used, design.gain.correctors.used)
    gain = design.gain_matrix().T[used].T
    return oracles.closed_loop_radius(design.response.matrix[used], gain, design.loop)


class Checked(Bench):
    """`expected` is where the correctors are if the ring has taken every write."""

    expected = np.zeros(6)

    def do(self, method, *arguments, **options):
        self.before = self.status
        return super().do(method, *arguments, **options)

    def send(self, write):
        if write.which.any():
            before, after = self.before, self.status
            sent = write.which if self.mode.separate_correctors else np.ones(6, bool)
            kicks = write.kicks[sent]
            assert not self.mode.read_only
            assert np.isfinite(kicks).all()
            assert ((LOW[sent] <= kicks) & (kicks <= KICK)).all()
            steps = np.abs(write.kicks - [self.expected, self.ring.setpoints, before.kicks])
            assert steps.min(axis=0)[sent].max(initial=0) <= before.settings.step_limit * (
                1 + 1e-12
            )
            if after.state is State.CLOSED:
                assert not after.site_objection
                assert radius(after.design) < 1
                assert np.abs(kicks).max() <= before.kick_limit * (1 + 1e-12)
                idle = after.design.gain.correctors.set_aside
                assert not (steps.min(axis=0) * sent)[idle].any()
            else:
                went_back = after.incident and after.incident.went_back
                assert before.moving or went_back, "the correctors move, but nobody has asked"
            self.expected = write.kicks.copy()
        super().send(write)


class AnySequence(RuleBasedStateMachine):
    @initialize(
        mode=modes,
        closed=st.booleans(),
        poll_frames=st.sampled_from([1, 4, 10]),
        out=st.integers(0, 2),
    )
    def start(self, mode, closed, poll_frames, out):
        limits = {"kick": KICK, "step": STEP, "low": LOW, "hold_seconds": 0.3, "go_back": True}
        self.bench = Checked(frames=60, mode=mode, bpm_faults=out, corrector_faults=out, **limits)
        self.bench.poll_frames = poll_frames
        self.the_site_says(pause=0, masked=[])
        if closed:
            self.ask("close", frames=10)

    def ask(self, method, *arguments, frames=3):
        bench, before, sent = self.bench.do("poll"), self.bench.status, len(self.bench.sent)
        try:
            bench.do(method, *arguments)
        except InputError:
            after = bench.status
            assert len(bench.sent) == sent
            for field in ("state", "settings", "design", "incident", "moving", "preview"):
                assert getattr(after, field) is getattr(before, field), field
        bench.run(frames)

    @rule(
        method=st.sampled_from(
            ["close", "open", "reset", "preview", "measure", "stop_measuring", "go_back"]
        )
    )
    def command(self, method):
        self.ask(method)

    @rule()
    def single_step(self):
        self.ask("preview")
        self.ask("apply_preview")

    @rule(kicks=vectors(6))
    def kicks_by_hand(self, kicks):
        self.ask("set_kicks", kicks)

    @rule(reference=vectors(9))
    def reference(self, reference):
        self.ask("set", "reference", reference)

    @rule(
        name=st.sampled_from(["kick_limit", "step_limit", "step_fraction", "measure_kick"]),
        value=numbers,
    )
    def setting(self, name, value):
        self.ask("set", name, value)

    @rule(scale=st.sampled_from([-1, 0.5, 1, 2.5, 30]), hz=st.sampled_from([3, 40, 90]))
    def new_gain(self, scale, hz):
        gain = Gain(DESIGN.symmetry, scale * DESIGN.gain.values)
        with suppress(UnstableDesignError):
            design = DESIGN.replacing(gain=gain, loop=replace(LOOP, bandwidth_hz=hz))
            self.ask("swap", prepared(design))

    @rule(bpms=st.sampled_from([(), (0,)]), correctors=st.sampled_from([(), (0,), (0, 4)]))
    def other_devices(self, bpms, correctors):
        self.ask("swap", prepared(without(bpms, correctors)))

    @rule(frames=st.integers(1, 80))
    def frames_pass(self, frames):
        self.bench.run(frames)

    @rule(frames=st.integers(1, 80))
    def frames_are_lost(self, frames):
        self.bench.run(frames, lambda frame: None)

    @rule(index=st.integers(0, 9), value=numbers, length=st.sampled_from([10, 10, 10, 0, 9]))
    def a_frame_is_garbled(self, index, value, length):
        self.bench.run(1, lambda frame: np.where(np.arange(10) == index, value, frame)[:length])

    @rule(side=st.sampled_from(["bpms", "correctors"]))
    def an_operator_enables_all(self, side):
        self.ask("enable", side, np.ones(9 if side == "bpms" else 6, bool))

    @rule(
        name=st.sampled_from(
            ["dead_bpm", "nan_bpm", "jumped_bpm", "stuck_corrector", "reversed_corrector"]
        )
    )
    def a_device_fails(self, name):
        self.bench.fault(**{name: 0}).run(10)

    @rule(size=st.sampled_from([0.3, 30]))
    def the_orbit_jumps(self, size):
        self.bench.fault(orbit_step_mm=size).run(10)

    @rule(current=numbers)
    def the_beam_changes(self, current):
        self.bench.do("current", current)

    @rule(source=st.sampled_from(["frames", "kicks", "readbacks", "beam"]))
    def a_link_is_lost(self, source):
        self.bench.do("lost", source, "gone").run(3)

    @rule(pause=st.sampled_from([0, 0, 1, np.nan]), masked=st.sampled_from([[], [0], [1, 2, 3]]))
    def the_site_says(self, pause, masked):
        self.bench.do("signals", np.array([pause], float))
        self.bench.do("mask", 1.0 - np.isin(np.arange(9), masked)).run(5)

    @rule()
    def the_ring_refuses_writes(self):
        self.bench.refusing = True

    @rule(index=st.integers(0, 5), value=st.floats(-3, 3))
    def another_program_writes(self, index, value):
        kicks = np.where(np.arange(6) == index, value, self.bench.ring.setpoints)
        self.bench.set_ring(kicks).run(3)

    @rule(restart=st.booleans(), close=st.booleans())
    def all_is_mended(self, restart, close):
        bench = self.bench
        bench.ring.faults, bench.refusing = Faults(), False
        self.the_site_says(pause=0, masked=[])
        if restart:
            bench.do("lost", "kicks", "gone").do("lost", "frames", "gone")
            bench.ring = Ring(DESIGN.response)
        bench.set_ring(bench.ring.setpoints).do("current", 100.0).run(60)
        self.ask("reset")
        if close:
            self.ask("close")

    @invariant()
    def the_status_is_consistent(self):
        status = self.bench.status
        assert status.state in (State.OPEN, State.CLOSED, State.HELD) or status.incident
        assert status.state is not State.HELD or status.obstacle
        assert not (
            status.state.running
            and status.measuring.state is Progress.RUNNING
            and not status.measuring.restored
        )
        assert status.settings.kick_limit <= KICK
        assert status.settings.step_limit <= STEP


@pytest.mark.parametrize("examples", long_except([10, 50], 10))
def test_any_sequence(examples):
    limits = settings(max_examples=examples, stateful_step_count=25)
    run_state_machine_as_test(AnySequence, settings=limits)
