"""Both IOCs as real processes, driven by EPICS base's own caget, caput and camonitor."""

import subprocess

import pytest
from programs import on_both_servers

from harness import X, wait_for
from ioc.pvs import PVS


@pytest.fixture
def tool(run_tool, start_iocs):
    start_iocs()
    return run_tool


@on_both_servers
def test_an_operator_closes_the_loop_and_watches_the_orbit_shrink(tool, epics_base):
    command = [epics_base / "camonitor", "-w", "10", "-t", "n", f"{X}OrbitRms-Mon"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as monitor:
        try:
            readings = (float(line.split()[1]) for line in monitor.stdout)
            before = next(readings)
            wait_for(lambda: tool("caput", "-ct", f"{X}LoopState-Sel", "Closed", status=None))
            assert any(reading < before / 20 for reading in readings)
        finally:
            monitor.kill()
    wait_for(lambda: tool("caget", "-t", f"{X}LoopState-Sts") == "Closed")  # A stall holds it.
    tool("caput", "-c", "-a", f"{X}RefOrbit-SP", 88, *[0.1] * 88)
    wait_for(lambda: tool("caget", "-t", f"{X}RefOrbit-RB").split() == ["88", *["0.1"] * 88])
    tool("caput", "-c", f"{X}Bandwidth-SP", 5)
    wait_for(lambda: tool("caget", "-t", f"{X}Bandwidth-RB") == "5")
    tool("caput", "-c", f"{X}LoopState-Sel", 0)
    assert tool("caget", "-t", f"{X}LoopState-Sts") == "Open"


@pytest.mark.long
@on_both_servers
def test_every_pv_reads_with_its_description_and_unit(tool):
    descriptions = tool("caget", "-t", *(f"{X}{pv.name}.DESC" for pv in PVS.values()))
    assert descriptions.replace("\\", "").splitlines() == [pv.description for pv in PVS.values()]
    for form in ("DBR_STRING", "DBR_TIME_DOUBLE", "DBR_CTRL_DOUBLE"):
        numeric = [X + pv.name for pv in PVS.values() if not pv.kind.startswith(("text", "string"))]
        assert "***" not in tool("caget", "-d", form, *numeric)
    fields = (f"{X}{name}" for name in ("Orbit-Mon.EGU", "Kick-SP.EGU", "Kick-SP.NELM"))
    assert tool("caget", "-t", *fields, f"{X}Kernel-Mon").split() == ["mm", "mrad", "88", "fused"]
    assert tool("caget", "-tS", f"{X}Saved-Mon") == "saved"


@pytest.mark.long
@on_both_servers
def test_a_mistyped_caput_fails_and_the_reason_can_be_read(tool):
    for name, value, cause in (
        ("Bandwidth-SP", "fast", "fast is not a number"),
        ("RefOrbit-SP", 1, "88 values, not 1"),
    ):
        before = tool("caget", X + name)
        tool("caput", "-c", X + name, value, status=1)
        assert cause in tool("caget", "-S", f"{X}Message-Mon")
        assert tool("caget", X + name) == before
        tool("caput", "-c", f"{X}{name}.EGU", "x", status=1)
