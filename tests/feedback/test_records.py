"""The declared PVs as records, and the choice of their server."""

import asyncio
import math
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from caproto import ChannelType

import tuning
from ioc.config import load_config
from ioc.pvs import PVS, Severity
from ioc.server.caproto_server import CaprotoServer
from ioc.server.records import Cause, records_of
from ioc.server.run import chosen_server
from ioc.tools.demo.setup import write_config
from symfb import Loop, Response
from symfb.errors import InputError


@pytest.fixture
def config(tmp_path):
    """A slow loop, as a real ring's first one is."""
    response = Response(np.eye(3) * 4 + 0.1, plane="x", orbit_unit="mm", kick_unit="mrad")
    loop = Loop(sample_hz=1, actuator_hz=10, bandwidth_hz=0.04, delay=1)
    return write_config({"x": tuning.tune(response, "dense", loop=loop)}, tmp_path)


@pytest.fixture
def records(config):
    return records_of(load_config(config).planes["x"])


def shown(channel, kind, *arguments):
    async def show_and_read():
        channel.update(*arguments)
        await channel.post()
        return await channel.value.read(kind)

    return asyncio.run(show_and_read())


@pytest.mark.parametrize(
    ("name", "value"),
    [("Bandwidth-SP", 0.04), ("DesignBandwidth-Mon", 0.0004), ("Regularisation-RB", 2e-5)],
)
def test_a_small_value_keeps_its_digits(records, name, value):
    _, (text,) = shown(CaprotoServer().add(records[name]), ChannelType.STRING, value)
    assert float(text) == value


def test_the_orbit_carries_the_bpms_time_and_no_time_comes_twice(records):
    assert {"Orbit-Mon", "OrbitError-Mon", "OrbitRms-Mon"} <= {
        name for name, pv in PVS.items() if pv.has_the_bpms_time
    }
    channel, taken = CaprotoServer().add(records["OrbitRms-Mon"]), 1_700_000_000.25

    def stamp(*arguments):
        return shown(channel, ChannelType.TIME_DOUBLE, *arguments)[0].timestamp

    assert stamp(1.0, Severity.NONE, taken) == taken
    assert taken < stamp(1.0, Severity.INVALID, taken) < taken + 1e-4
    assert stamp(2.0, Severity.NONE, taken + 1) == taken + 1
    for value, unknown in enumerate((math.nan, 0.0, 631_152_000.0, math.inf)):
        assert stamp(value, Severity.NONE, unknown) == pytest.approx(time.time(), abs=60)


@pytest.mark.parametrize(
    ("name", "value", "declared", "alarm"),
    [
        ("Rate-Mon", 1.0, Severity.NONE, (Severity.NONE, Cause.NO_ALARM)),
        ("Rate-Mon", 0.8, Severity.MINOR, (Severity.MINOR, Cause.LOW)),
        ("Current-Mon", 3.0, Severity.MAJOR, (Severity.MAJOR, Cause.LOLO)),
        ("Current-Mon", math.nan, Severity.MAJOR, (Severity.MAJOR, Cause.STATE)),
        ("OrbitRms-Mon", 1e4, Severity.NONE, (Severity.MAJOR, Cause.HIHI)),
        ("OrbitRms-Mon", 1e4, Severity.INVALID, (Severity.INVALID, Cause.STATE)),
    ],
)
def test_an_alarm_names_the_limit_that_was_passed(records, name, value, declared, alarm):
    assert records[name].alarm(np.array([value]), declared) == alarm


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('server = "base"', "caproto"),
        ('access_file = "site.acf"', 'needs server = "softioc"'),
        ('server = "softioc"\naccess_file = true', "a file name"),
    ],
)
def test_a_configuration_that_would_not_protect_is_refused(config, cli, keys, cause):
    config.write_text(f"{keys}\n{config.read_text()}")
    assert cause in cli.refusal("config", "check", config)


def test_a_missing_extra_is_named_and_caproto_does_not_step_in(config, monkeypatch):
    monkeypatch.setitem(sys.modules, "pvxslibs", None)
    config.write_text(f'server = "softioc"\n{config.read_text()}')
    with pytest.raises(InputError, match="pip install softioc"):
        chosen_server(load_config(config))


def test_the_request_files_leave_out_whatever_moves_a_magnet(config, cli, tmp_path):
    config.write_text(config.read_text().replace("SYMFB:X:", "SR{FB}<X>"))
    result = cli.json("config", "pvs", config, "-o", tmp_path / "new/requests")
    archived, restored = (
        [name.removeprefix("SR{FB}<X>") for name in Path(result["files"][use]).read_text().split()]
        for use in ("archive_list", "restore")
    )
    # Spelled out, so that whoever adds a setting has to ask whether it is safe to restore.
    assert set(restored) == {
        *("StepLimit-SP", "StepFraction-SP", "MeasureKick-SP", "MeasureFrames-SP", "RefName-SP"),
        *("MeasureMotion-SP", "MeasureSeconds-SP"),
        *("BumpFrom-SP", "BumpTo-SP", "BumpPosition-SP", "BumpAngle-SP", "BumpName-SP"),
        *("TuneMethod-Sel", "TuneSource-Sel", "TuneFor-Sel", "CandFile-SP", "CaptureSeconds-SP"),
    }
    assert {name for name in archived if PVS[name].writable} == set(restored)
    assert {"LoopState-Sts", "Orbit-Mon", "Kick-Mon", "RefOrbit-RB", "Fault-Mon"} <= set(archived)
    channels = ElementTree.parse(result["files"]["archive_engine"]).findall("group/channel")
    assert [one.findtext("name") for one in channels] == [f"SR{{FB}}<X>{pv}" for pv in archived]
    # Phoebus's engine writes every 30 s, from a buffer of 2 × 30 s / period. PVs update at 10 Hz.
    monitored = {}
    for name, channel in zip(archived, channels, strict=True):
        period = float(channel.findtext("period"))
        monitored[name] = channel.find("scan") is None
        assert (channel.find("monitor") is not None) == monitored[name]
        assert 30 / (0.1 if monitored[name] else period) <= 2 * 30 / period
    assert [monitored[name] for name in ("Orbit-Mon", "LoopState-Sts", "KickLimit-RB")] == [0, 1, 1]


def test_the_alarm_configuration_has_a_trip_once_and_says_what_to_do(config, cli, tmp_path):
    path = cli.json("config", "pvs", config, "-o", tmp_path)["files"]["alarms"]
    pvs = {one.get("name"): one for one in ElementTree.parse(path).findall("component/pv")}
    assert {"SYMFB:X:LoopState-Sts", "SYMFB:X:Warning-Mon", "SYMFB:X:Saved-Mon"} <= pvs.keys()
    assert not {"SYMFB:X:Status-Mon", "SYMFB:X:Fault-Mon", "SYMFB:X:Health-Sts"} & pvs.keys()
    assert "reset" in pvs["SYMFB:X:LoopState-Sts"].findtext("guidance/details")
    assert {one.findtext("latching") for one in pvs.values()} == {"true"}


def test_the_list_says_what_each_pv_is(config, cli):
    status, out, _ = cli("config", "pvs", config)
    rows = {name: rest for name, *rest in map(str.split, out.splitlines())}
    assert (status, len(rows)) == (0, len(PVS) + 6)
    assert rows["SYMFB:X:Kick-SP"][:3] == ["waveform[3]", "moves", "mrad"]
    assert rows["SYMFB:X:CorrEnable2-Sel"][:2] == ["mbbo", "moves"]
    assert "cannot make this folder" in cli.refusal("config", "pvs", config, "-o", config)
