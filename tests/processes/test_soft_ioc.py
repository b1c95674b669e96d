"""A small ring made of EPICS base's own records, in micrometres, with one PV for each device."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from records import record

import loopback
import tuning
from harness import PATIENCE, X, wait_for
from symfb import Loop, Response
from symfb.hosting.network import free_ports

MATRIX = np.array([[4.0, 1, 0], [1, 5, -1], [0, -2, 4], [1, 1, 1]])  # mm/mrad, and so um/urad
WANTED_URAD = np.array([30.0, -20, 10])
STATIC_UM = -MATRIX @ WANTED_URAD
LOOP = Loop(sample_hz=10, actuator_hz=100, bandwidth_hz=1, delay=0)


def database(waveform):
    text = record("ai", "RING:Current-Mon", VAL=200, EGU="mA", PINI="YES")
    text += record(
        "waveform", "SR:Kicks", FTVL="FLOAT", NELM=3, EGU="urad", INP=[0.0] * 3, PINI="YES"
    )
    for index in range(3):
        name = f"SR:C{index}"
        if waveform:
            part = {"INP": "SR:Kicks CP", "FTVL": "FLOAT", "MALM": 3, "NELM": 1, "INDX": index}
            text += record("subArray", f"{name}:SP", **part)
        else:
            text += record("ao", f"{name}:SP", EGU="urad", DRVH=500, DRVL=-500, VAL=0, PINI="YES")
        text += record("ai", f"{name}:RB", INP=f"{name}:SP CP", EGU="urad")
    for index, (a, b, c) in enumerate(MATRIX):
        inputs = {f"INP{letter}": f"SR:C{at}:SP" for at, letter in enumerate("ABC")}
        orbit = f"{a}*A+({b})*B+({c})*C+({STATIC_UM[index]})+RNDM/100"
        text += record("calc", f"SR:B{index}:X", CALC=orbit, EGU="um", SCAN=".1 second", **inputs)
    return text


@pytest.fixture
def soft_ioc(start_soft_ioc):
    return lambda waveform=False: start_soft_ioc(database(waveform))


@pytest.fixture
def config(tmp_path, cli):
    """As `symfb config new` writes it."""
    response = Response(MATRIX, plane="x", orbit_unit="mm", kick_unit="mrad")
    tuning.tune(response, "dense", loop=LOOP).save(tmp_path / "x.npz")
    path = tmp_path / "sr.toml"
    patterns = ["--bpm-pv=SR:B{index}:{PLANE}", "--corrector-pv=SR:C{index}:SP"]
    cli.json(
        "config", "new", tmp_path / "x.npz", "-o", path, *patterns, "--readback-pv=SR:C{index}:RB"
    )
    return path


def edit(config, **changes):
    """Sets keys, and removes those that are None."""
    lines = config.read_text().replace("[\n   ", "[").replace(",\n]", "]").splitlines()
    kept = [line for line in lines if line.partition(" = ")[0] not in changes]
    added = [f"{key} = {json.dumps(value)}" for key, value in changes.items() if value is not None]
    config.write_text("\n".join([*kept, *added, ""]))


@pytest.fixture
def commissioned(config):
    edit(config, read_only=None, orbit_unit="um", kick_unit="urad", max_kick=0.4, max_step=0.05)
    edit(config, hold_seconds=PATIENCE, max_bpm_faults=0)
    return config


def check(start, config):
    """On a busy machine the frames can come late, and the check then rightly says so."""

    def at_the_right_rate():
        process = start("config", "check", config, "--seconds", 1.5, "--json")
        found, status = json.load(process.stdout), process.wait()
        return "but sample_hz is" not in " ".join(found["problems"]) and (found, status)

    return wait_for(at_the_right_rate)


def wait_until_corrected(client, kicks):
    """A late answer makes the kicks overshoot, so a small orbit alone may not be the last."""
    client.close_loop(X)
    wait_for(lambda: client.get(f"{X}OrbitRms-Mon") < 1e-3)
    wait_for(lambda: np.allclose(kicks(), WANTED_URAD, rtol=0, atol=0.5))


@pytest.mark.long
def test_the_check_finds_wrong_units_names_and_limits(soft_ioc, start, config, client):
    soft_ioc()
    config.write_text(config.read_text().replace("SR:C2:RB", "SR:C2:TYPO"))
    found, status = check(start, config)
    assert status == 1
    for cause in ("is in um, but is taken to be in mm", "is in urad", "SR:C2:TYPO is not found"):
        assert cause in " ".join(found["problems"])
    config.write_text(config.read_text().replace("TYPO", "RB"))
    edit(config, orbit_unit="um", kick_unit="urad")
    for value in (1, 0):
        client.put("SR:C0:SP.MDEL", value)
        client.put("SR:C1:SP.DISP", value)
        if value:
            problems = check(start, config)[0]["problems"]
    for cause in ("drive limits that would cut a kick", "C0:SP has a deadband", "C1:SP refuses"):
        assert cause in " ".join(problems)
    edit(config, max_kick=0.4)
    found, status = check(start, config)
    assert (status, found["ok"]) == (0, True)
    assert found["warnings"] == ["read_only is true, so the loops cannot be closed"]


@pytest.mark.long
def test_setpoints_that_ignore_writes_or_were_never_written_are_named(
    start_soft_ioc, commissioned, programs, client
):
    """EPICS base itself shows which of them ignore a write."""
    more = (
        {"OMSL": "closed_loop", "DOL": "SR:Ramp"},
        {"OMSL": "closed_loop", "OUT": "SR:Supply1 PP"},
        {"OUT": "SR:Supply2 PP"},
    )
    text = database(waveform=False).replace('field(VAL, "0") field(PINI, "YES")', "")
    text += "".join(record("ao", f"SR:C{index}:SP", **own) for index, own in enumerate(more))
    text += "".join(record("ao", f"SR:{name}", VAL=0) for name in ("Ramp", "Supply1", "Supply2"))
    start_soft_ioc(text)
    programs.ioc(commissioned)
    client.wait_for_text(f"{X}Status-Mon", "(UDF)")
    assert "(UDF), write its true value" in client.refusal(X, "LoopState-Sel", 1)
    problems = " ".join(check(programs.start, commissioned)[0]["problems"])
    assert "SR:C0:SP, SR:C1:SP, SR:C2:SP: each has never been written (UDF)" in problems

    for index in range(3):
        client.put(f"SR:C{index}:SP", 1)
    client.put("SR:C2:SP.DISS", "NO_ALARM")
    client.put("SR:C2:SP.DISA", 1)
    for index in range(3):
        client.put(f"SR:C{index}:SP", 2)
    assert [client.get(f"SR:{name}") for name in ("C0:SP", "Supply1", "Supply2")] == [0, 2, 1]
    problems = check(programs.start, commissioned)[0]["problems"]
    ignoring = [one for one in problems if "ignores writes" in one]
    assert [one.split()[1] for one in ignoring] == ["SR:C0:SP", "SR:C2:SP"]
    assert "OMSL" in ignoring[0]
    assert "disabled" in ignoring[1]


def test_the_loop_closes_on_scalar_pvs_and_heeds_their_alarms(
    soft_ioc, commissioned, programs, client
):
    soft_ioc()
    programs.ioc(commissioned)
    client.wait_for_text(f"{X}Status-Mon", "ready")
    assert_allclose(client.get(f"{X}Orbit-Mon"), STATIC_UM / 1000, atol=2e-5)
    wait_until_corrected(client, lambda: [client.get(f"SR:C{index}:SP") for index in range(3)])

    client.put(f"{X}CorrEnable2-Sel", "Disabled")
    client.put("SR:C2:SP", 11)  # It is no longer the loop's.
    orbits = client.record("SR:B0:X")
    wait_for(lambda: len(orbits) > 5)
    client.wait_for_state(X, "Closed")
    assert client.get("SR:C2:SP") == 11

    client.put("SR:B1:X.HHSV", "INVALID")
    client.put("SR:B1:X.HIHI", -1e9)
    client.wait_for_text(f"{X}Status-Mon", "Held: BPM 1 is invalid")
    client.put("RING:Current-Mon", 1)
    client.wait_for_text(f"{X}Fault-Mon", "the beam current is 1")


@pytest.mark.long
def test_the_loop_closes_on_a_waveform_of_floats(soft_ioc, commissioned, programs, client):
    edit(commissioned, corrector_pvs=None, kick_pv="SR:Kicks")
    ring = soft_ioc(waveform=True)
    programs.ioc(commissioned)
    wait_until_corrected(client, lambda: client.get("SR:Kicks"))
    ring.kill()
    client.wait_for_state(X, "Tripped")


@pytest.mark.long
def test_scalar_pvs_are_written_beside_a_plane_on_datagrams(
    soft_ioc, commissioned, programs, client
):
    tuning.tune(Response(MATRIX), "dense", loop=LOOP).save(commissioned.with_name("y.npz"))
    y = '[y]\nprefix = "Y:"\ndesign = "y.npz"\nmax_kick = 1\nkick_pv = "SR:Kicks"\n'
    port = free_ports(1, loopback.IOC_PORT)
    commissioned.write_text(f'{commissioned.read_text()}{y}frame_udp = "127.0.0.1:{port}"\n')
    soft_ioc()
    programs.ioc(commissioned)
    client.close_loop(X)
    wait_for(lambda: abs(client.get("SR:C0:SP") - WANTED_URAD[0]) < 1)
