"""A slow ring of EPICS base's records, with access rules, a site's signals and no matrix."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from records import record

import loopback
from harness import Y, wait_for

MATRIX = np.array([[4.0, 1, 0], [1, 5, -1], [0, -2, 4], [1, 1, 1], [3, -1, 2]])  # um/urad
WANTED = np.array([30.0, -20, 10])
ACCESS = """
ASG(DEFAULT) { RULE(1, WRITE) }
ASG(LAST) { INPA("MAY:WRITE") RULE(1, READ) RULE(1, WRITE) { CALC("A=1") } }
ASG(BEAM) { INPA("MAY:READ") RULE(1, WRITE) { CALC("A=1") } }
"""
SITE = '[site]\npermit_pvs = ["SR:PERMIT"]\npause_pvs = [{ pv = "SR:INJ", on = 2 }]\n'


def database(scan):
    """The supplies take up to 0.4 s. The BPMs read whole micrometres, and post on change."""
    text = record("ai", "SR:DCCT", VAL=200, PINI="YES", ASG="BEAM")
    for name, value in (("MAY:WRITE", 1), ("MAY:READ", 1), ("SR:PERMIT", 1), ("SR:INJ", 0)):
        text += record("ao", name, VAL=value, PINI="YES")
    for index in range(3):
        name, group = f"SR:C{index}", "LAST" if index == 2 else "DEFAULT"
        text += record("ao", f"{name}:SP", VAL=0, PINI="YES", ASG=group)
        for phase, (field, source) in enumerate((("RB", "LAG"), ("LAG", "SP"))):
            late = {"INP": f"{name}:{source}", "SCAN": ".2 second", "PHAS": phase, "PINI": "YES"}
            text += record("ai", f"{name}:{field}", **late)
    for index, (a, b, c) in enumerate(MATRIX):
        link = "" if scan else " CP"
        inputs = {f"INP{letter}": f"SR:C{at}:RB{link}" for at, letter in enumerate("ABC")}
        orbit = f"NINT({a}*A+({b})*B+({c})*C+({-MATRIX[index] @ WANTED})+D)"
        timing = {"SCAN": scan, "MDEL": -1, "PINI": "YES"} if scan else {}
        text += record("calc", f"SR:B{index}", CALC=orbit, **inputs, **timing)
        text += record("ao", f"SR:B{index}:ON", VAL=1, PINI="YES")
        text += record("ao", f"SR:B{index}:GOLD", VAL=0, PINI="YES")
    return text + record("waveform", "SR:COUNTS", FTVL="SHORT", NELM=3, INP=[0, 0, 0], PINI="YES")


@pytest.fixture
def soft_ioc(start_soft_ioc, tmp_path):
    (tmp_path / "rules.acf").write_text(ACCESS)
    return lambda scan=None: start_soft_ioc(database(scan), "-a", tmp_path / "rules.acf")


@pytest.fixture
def commission(tmp_path, cli):
    rows = ["name,kind,plane,pv,readback_pv,unit,max,position,golden_pv,enable_pv"]
    rows += [f"B{n},BPM,y,SR:B{n},,um,,{4 * n},SR:B{n}:GOLD,SR:B{n}:ON" for n in range(5)]
    rows += [f"C{n},corrector,y,SR:C{n}:SP,SR:C{n}:RB,urad,400,,," for n in range(3)]
    (tmp_path / "d.csv").write_text("\n".join(rows))
    np.save(tmp_path / "r.npy", MATRIX)

    def commission(*options, keys="", matrix=True):
        path, words = tmp_path / "f.toml", ["--sample-hz", 10, "--current-pv", "SR:DCCT", *options]
        words += ["--matrix", tmp_path / "r.npy", "--matrix-units", "m/rad"] if matrix else []
        cli.json("config", "new", "--devices", tmp_path / "d.csv", "-o", path, *words)
        text = path.read_text().replace("read_only = true", "read_only = false")
        path.write_text(f"{text}answer_seconds = 2\n{keys}\n{SITE}")
        return path

    return commission


def setpoints(client):
    return [client.get(f"SR:C{index}:SP") for index in range(3)]


def wait_for_kicks(client, kicks):
    wait_for(lambda: np.allclose(setpoints(client), kicks, atol=0.5))


def is_at_rest(client):
    """The loop sees no error, the supplies have arrived, and the BPMs still read 0."""
    return (
        not client.get(f"{Y}Orbit-Mon").any()
        and setpoints(client) == [client.get(f"SR:C{index}:RB") for index in range(3)]
        and not any(client.get(f"SR:B{index}") for index in range(5))
    )


def check(start, config):
    process = start("config", "check", config, "--seconds", 1, "--json")
    return json.load(process.stdout)


@pytest.mark.long
def test_from_a_list_alone_to_a_closed_loop_and_over_a_restart(
    soft_ioc, commission, programs, client
):
    soft_ioc()
    ioc = programs.ioc(config := commission(matrix=False))
    client.wait_for_text(f"{Y}Status-Mon", "no design yet")
    assert_array_equal(client.get(f"{Y}Orbit-Mon"), -MATRIX @ WANTED)
    for name, value in (("LoopState-Sel", "Closed"), ("Tune-Cmd", 1)):
        assert "no design yet" in client.refusal(Y, name, value)
    client.put(f"{Y}BpmEnable3-Sel", "Disabled")
    client.put(f"{Y}MeasureKick-SP", 20)
    client.put(f"{Y}Measure-Cmd", 1)
    client.wait_for_text(f"{Y}MeasureState-Sts", "Ready")
    assert_allclose(np.load(client.text(f"{Y}MeasureFile-Mon"))["response"], MATRIX, atol=0.03)
    client.put(f"{Y}Tune-Cmd", 1)
    client.wait_for_text(f"{Y}TuneState-Sts", "Ready")
    client.put(f"{Y}Apply-Cmd", 1)
    client.close_loop(Y)
    assert "cannot run without a design" in client.refusal(Y, "Undo-Cmd", 1)
    wait_for_kicks(client, WANTED)
    assert client.get(f"{Y}Delay-Mon") >= 2
    assert (client.text(f"{Y}LoopState-Sts"), client.text(f"{Y}Fault-Mon")) == ("Closed", "")

    ioc.terminate()
    ioc.wait()
    client.close()
    programs.ioc(config)
    assert client.get(f"{Y}BpmEnable-RB").tolist() == [1, 1, 1, 0, 1]
    client.close_loop(Y)


@pytest.mark.long
def test_the_sites_signals_mask_and_golden_orbit(soft_ioc, commission, programs, client):
    soft_ioc()
    programs.ioc(commission("--bandwidth-hz", 1))
    client.close_loop(Y)
    wait_for_kicks(client, WANTED)
    for name, hold, go in (("SR:INJ", 2, 1), ("SR:PERMIT", 0, 1)):
        client.put(name, hold)
        client.wait_for_text(f"{Y}Status-Mon", f"Held: the site's {name}")
        client.put("SR:C0:SP", 35)
        client.put(name, go)
        wait_for_kicks(client, WANTED)
    wait_for(lambda: is_at_rest(client))  # With three BPMs left, a last micrometre moves them far.

    states = client.record(f"{Y}LoopState-Sts")
    for bpm in (1, 3):
        client.put(f"SR:B{bpm}:ON", 0)
        wait_for(lambda: client.get(f"{Y}BpmMasked-Mon")[bpm])  # noqa: B023
        client.put(f"SR:B{bpm}.D", 900)
        wait_for(lambda: not client.get(f"{Y}BpmEnable-RB")[bpm])  # noqa: B023
    assert "the site has masked BPM 1" in client.refusal(Y, "BpmEnable1-Sel", "Enabled")
    client.put(f"{Y}BpmEnable3-Sel", "Disabled")
    assert_allclose(setpoints(client), WANTED, atol=0.5)
    for bpm in (1, 3):
        client.put(f"SR:B{bpm}.D", 0)
        client.put(f"SR:B{bpm}:ON", 1)
    wait_for(lambda: client.get(f"{Y}BpmEnable-RB").tolist() == [1, 1, 1, 0, 1])

    for index, position in enumerate(MATRIX[:, 0] * 5):
        client.put(f"SR:B{index}:GOLD", position)
    wait_for_kicks(client, np.add(WANTED, [5, 0, 0]))
    assert (states, client.text(f"{Y}Fault-Mon")) == ([1], "")


@pytest.mark.long
def test_golden_orbits_and_bumps(soft_ioc, commission, programs, client):
    soft_ioc()
    ioc = programs.ioc(config := commission("--bandwidth-hz", 1))
    client.wait_for_text(f"{Y}Status-Mon", "ready")
    assert "RefSource-Sel" in client.refusal(Y, "RefTake-Cmd", 1)
    for name, value in (("Source-Sel", 0), ("Take-Cmd", 1), ("Name-SP", "bare"), ("Save-Cmd", 1)):
        client.put(f"{Y}Ref{name}", value)
    assert client.text(f"{Y}RefList-Mon") == "bare"
    client.put(f"{Y}RefOrbit-SP", np.zeros(5))
    client.close_loop(Y)
    wait_for_kicks(client, WANTED)
    client.put(f"{Y}RefLoad-Cmd", 1)
    wait_for_kicks(client, 0)

    client.put(f"{Y}KickLimit-SP", 50)
    for name, value in (("From", 1), ("To", 2), ("Position", 500), ("Angle", 5)):
        client.put(f"{Y}Bump{name}-SP", value)
    assert "past the kick limit" in client.refusal(Y, "Bump-Cmd", 1)
    client.put(f"{Y}BumpPosition-SP", 30)
    client.put(f"{Y}Bump-Cmd", 1)
    assert "cannot make this bump exactly" in client.text(f"{Y}Message-Mon")
    wait_for_kicks(client, np.linalg.pinv(MATRIX) @ [0, 20, 40, 0, 0])

    ioc.terminate()
    ioc.wait()
    client.close()
    programs.ioc(config)
    assert_array_equal(client.get(f"{Y}Bump-Mon"), [0, 20, 40, 0, 0])
    assert client.text(f"{Y}RefOrigin-Mon") == "the golden orbit bare, with bumps"


def test_without_write_access_to_one_corrector_none_ever_moves(
    soft_ioc, commission, programs, client
):
    soft_ioc()
    ioc = programs.ioc(commission())
    client.put("MAY:WRITE", 0)
    client.wait_for_text(f"{Y}Status-Mon", "no write access to corrector 2")
    assert "no write access to corrector 2" in client.refusal(Y, "Kick-SP", [1, 2, 3])
    client.put("MAY:WRITE", 1)
    client.close_loop(Y)
    client.put("MAY:WRITE", 0)
    client.wait_for_text(f"{Y}Fault-Mon", "no write access")
    kicks = setpoints(client)
    client.put("MAY:WRITE", 1)
    ioc.terminate()
    ioc.wait()
    assert setpoints(client) == kicks


@pytest.mark.long
def test_losing_read_access_to_the_current_stops_the_loop(
    soft_ioc, commission, programs, start, client
):
    soft_ioc()
    programs.ioc(config := commission())
    client.close_loop(Y)
    client.put("MAY:READ", 0)
    client.wait_for_state(Y, "Tripped")
    assert "the beam current cannot be read" in client.text(f"{Y}Fault-Mon")
    assert check(start, config)["problems"] == ["[beam] SR:DCCT has no read access"]


@pytest.mark.long
def test_an_integer_setpoint_is_rounded_and_never_wraps(
    soft_ioc, commission, programs, start, client
):
    soft_ioc()
    config = commission(keys='kick_pv = "SR:COUNTS"\nkick_scale = 0.01\nkick_tolerance = 0.01')
    config.write_text(config.read_text().replace("max_step = 20", "max_step = 800"))
    assert "SR:COUNTS holds whole numbers that end before" in check(start, config)["problems"][0]
    programs.ioc(config)
    client.wait_for_text(f"{Y}Status-Mon", "ready")
    client.put(f"{Y}Kick-SP", [0.019, -0.019, 300])
    assert client.get("SR:COUNTS").tolist() == [2, -2, 30000]
    assert "from -32768 to 32767" in client.refusal(Y, "Kick-SP", [1, 1, 400])
    assert client.get("SR:COUNTS").tolist() == [2, -2, 30000]
    assert_allclose(client.get(f"{Y}Kick-Mon"), [0.02, -0.02, 300])


@pytest.mark.long
@pytest.mark.parametrize("clock", ["ring", "own"])
def test_the_check_passes_a_healthy_slow_ring(soft_ioc, commission, start, clock):
    soft_ioc(scan="2 second")
    found = check(start, commission("--clock", clock, "--sample-hz", 0.5))
    assert (found["problems"], found["warnings"]) == ([], [])


@pytest.mark.long
def test_a_second_ioc_for_the_same_pvs_exits(soft_ioc, commission, programs, start):
    soft_ioc()
    programs.ioc(config := commission())
    elsewhere = {"EPICS_CA_SERVER_PORT": str(loopback.SPARE_PORT)}
    for env, where in (({}, "on this host"), (elsewhere, f":{loopback.IOC_PORT}")):
        second = start("ioc", config, "--temporary", env=env)
        assert second.wait(60) == 2
        assert where in second.log.read_text()
