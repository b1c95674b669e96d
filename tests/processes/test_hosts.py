"""Hosts on which the IOC cannot start: one with no network yet, and one with another processor."""

import os
import subprocess
import sys
from importlib.util import find_spec

import pytest

pytestmark = pytest.mark.long

# Nothing but loopback is up. No other address is ever bound, and no name is looked up.
NO_NETWORK = """
import errno, ipaddress, socket

def look_up(host):
    try:
        return str(ipaddress.ip_address(host))
    except ValueError:
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution") from None

def bind(self, address, bind=socket.socket.bind):
    if address[0] == "127.0.0.9":
        raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")
    bind(self, address)

socket.gethostbyname = look_up
socket.socket.bind = bind
"""
# pyepics's own library does not load, as the one for x86-64 does not on ARM.
ARM = """
import platform, epics.ca
platform.machine = lambda: "aarch64"
epics.ca.clib_search_path = lambda name: "__init__.py"
"""
MAIN = "import sys; from symfb.cli.main import main; sys.exit(main(sys.argv[1:]))"


def run(script, *words, **env):
    own = {name: value for name, value in os.environ.items() if name != "PYEPICS_LIBCA"}
    command = [sys.executable, "-c", script, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, env=own | env, timeout=120)


@pytest.mark.parametrize(
    ("frames_at", "interface", "status", "cause"),
    [
        ("127.0.0.9:30000", "127.0.0.1", 1, "cannot listen at 127.0.0.9"),
        ("feedback-host:30000", "127.0.0.1", 1, "'feedback-host', which has no IPv4 address"),
        (None, "127.0.0.9", 1, "cannot serve on 127.0.0.9"),
        ("127.0.0.1:port", "127.0.0.1", 2, "must be HOST:PORT"),
    ],
)
def test_only_an_address_that_may_yet_come_up_lets_the_service_restart(
    configure, frames_at, interface, status, cause
):
    config = configure()
    if frames_at:
        udp = f'frame_udp = "{frames_at}"'
        config.write_text(config.read_text().replace('frame_pv = "RING:X:Frame-Mon"', udp))
    done = run(NO_NETWORK + MAIN, "ioc", config, EPICS_CAS_INTF_ADDR_LIST=interface)
    assert done.returncode == status, done.stderr
    assert cause in done.stderr.splitlines()[-1]


@pytest.mark.parametrize("words", ["ioc", "config check"])
def test_on_arm_a_missing_libca_gets_one_line_that_installs_one(configure, words):
    without_the_package = "import sys; sys.modules['epicscorelibs'] = None\n"
    done = run(ARM + without_the_package + MAIN, *words.split(), configure())
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert "pip install epicscorelibs" in line


@pytest.mark.skipif(not find_spec("epicscorelibs"), reason="the extra softioc is not installed")
def test_on_arm_the_libca_of_epicscorelibs_is_taken():
    script = "from ioc.libca import load_libca; load_libca(); print(epics.ca.initialize_libca())"
    assert "epicscorelibs" in run(ARM + script).stdout
