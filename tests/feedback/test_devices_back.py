"""Writes that bring back devices or designs, judged by the true beam."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from true_beam import MICRON, Watched, dense_without

from ioc.controls import Controls
from ioc.diagnostics.repairs import FailedDevices
from ioc.operation.retuning import CompiledDesign, DeviceFollower, Retuner
from symfb import InputError


async def nothing(*_):
    pass


def plane_of(bench, vet=nothing, save=nothing):
    """It tunes in this process."""

    async def ask(action=lambda supervisor, now: None):
        action(bench.supervisor, bench.now)
        return bench.status

    async def controller_for(wanted, base):
        return dense_without(np.flatnonzero(~np.array(wanted.bpms)), base.response)

    retuner = Retuner(bench.core.controller, bench.limits, ask, vet, save, print)
    retuner._controller_for, retuner._find_figures = controller_for, nothing
    follower, failed = DeviceFollower(retuner, (), print), FailedDevices(bench.status, {})
    return SimpleNamespace(ask=ask, retuner=retuner, follower=follower, failed=failed, warn=print)


async def lose(bench, plane, bpms, mm):
    bench.misread = lambda now, orbit: orbit + mm * np.isin(range(88), bpms)
    async with plane.retuner.until_in_force():
        await plane.follower.follow(bench.seconds(5.5).status)
    assert list(bench.status.design.gain.bpms.set_aside) == bpms


@pytest.mark.parametrize(("mm", "is_open"), [(0.05, False), (0.3, True)])
def test_only_a_bpm_that_agrees_with_the_others_has_recovered(mm, is_open):
    async def run():
        await lose(bench, plane, [30, 60], mm)
        if is_open:
            bench.do("open").do("reset").fault(orbit_step_mm=0.2)
        bench.misread = lambda now, orbit: orbit + mm * (np.arange(88) == 30)
        bench.seconds(0.5)
        await Controls(plane).enable_recovered()
        with pytest.raises(InputError, match="still faulty: BPM 30"):
            await Controls(plane).enable_recovered()

    bench = Watched().settle()
    plane = plane_of(bench)
    asyncio.run(run())
    assert list(bench.status.design.gain.bpms.set_aside) == [30]


def test_undo_takes_back_the_operators_design_and_keeps_a_faulty_bpm_out():
    async def run():
        other = replace(first, matrix=1.05 * first.matrix)
        plane.retuner.candidate = CompiledDesign(dense_without([], other))
        await plane.retuner.apply(None)
        await lose(bench, plane, [30], 0.09)
        await Controls(plane).undo()

    bench = Watched().settle()
    plane, first = plane_of(bench), bench.status.design.response
    asyncio.run(run())
    assert np.array_equal(bench.status.design.response.matrix, first.matrix)
    assert list(bench.status.design.gain.bpms.set_aside) == [30]
    assert bench.seconds(2).stays < 10 * MICRON


def test_a_write_fails_if_its_change_is_taken_back_before_it_is_saved():
    async def vet(design):
        refused.set()
        raise InputError("not on this link")

    refused = asyncio.Event()
    plane = plane_of(Watched(), vet, refused.wait)
    with pytest.raises(InputError, match="taken back: not on this link"):
        asyncio.run(Controls(plane).change("bandwidth_hz", 8))
