"""Watch the feedback correct a simulated ring, with two real IOCs on loopback.

It starts the ring and the feedback, closes both planes, prints caget lines to try, lets the ring
grow and a BPM fail, and shapes the loop for a capture of the beam. It never leaves this machine,
whatever the EPICS variables say.
"""

import argparse
import math

from symfb import checks
from symfb.cli.output import add_json_flag
from symfb.cli.reading import add_reading_arguments
from symfb.hosting.network import require_free

EXAMPLE = "symfb demo --seconds 8"

RING_PORT_OFFSET = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--matrix", metavar="FILE", help="the ring's response (default: the embedded ring)")
    add("--port", type=int, default=5064, metavar="P", help="the feedback's; the ring takes P+2")
    add("--seconds", type=float, metavar="S", help="stop this long after closing the loops")
    add("--keep", metavar="FOLDER", help="write the designs and the configuration to a new folder")
    add("--panel", action="store_true", help="open the operator's screen in PyDM")
    add(
        "--failure",
        action=argparse.BooleanOptionalAction,
        help="let a BPM fail for a while, 3 s after closing (default: unless --json)",
    )
    add(
        "--rf",
        action=argparse.BooleanOptionalAction,
        help="use the RF, and let the ring grow (default: on the embedded ring, unless --json)",
    )
    add(
        "--commission",
        action="store_true",
        help="on a ring that differs from its design: measure, retune and verify, and then stop",
    )
    add(
        "--retune",
        action=argparse.BooleanOptionalAction,
        help="capture the beam 8 s after closing, and tune to it (default: unless --json)",
    )
    add("--fast", action="store_true", help="run the embedded ring's fast correctors on top")
    add(
        "--10khz",
        action="store_true",
        dest="ten_khz",
        help="the paper's loop: 10 000 frames a second as datagrams, and 200 Hz of bandwidth",
    )
    add_json_flag(parser)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    given = arguments.seconds
    seconds = math.inf if given is None else checks.positive("seconds", given)
    require_free(arguments.port, RING_PORT_OFFSET)

    from ioc.tools.demo.script import run_demo

    run_demo(arguments, seconds, arguments.port + RING_PORT_OFFSET)
