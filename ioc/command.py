"""Run the feedback IOC.

It obeys the site's EPICS variables. The loops start open, and no magnet moves until a client
closes one or writes Kick-SP.
"""

import argparse
import sys

from symfb.hosting import environment
from symfb.hosting.process import add_process_arguments, set_up_process

EXAMPLE = "symfb ioc feedback.toml"

_PORT = 5064
_SWITCH_SECONDS = 0.0005


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG.toml", help="the planes, designs and ring's PVs")
    add_process_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    set_up_process(arguments)
    port = environment.server_port(_PORT)
    environment.prepare_server()

    import asyncio

    from ioc.config import load_config

    config = load_config(arguments.config)

    from ioc.server import run_ioc

    # By default a loop's thread could wait 5 ms for the thread that serves clients.
    sys.setswitchinterval(_SWITCH_SECONDS)
    asyncio.run(run_ioc(config, port))
