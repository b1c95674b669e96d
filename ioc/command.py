"""Run the feedback IOC.

It obeys the site's EPICS variables. The loops start open, with the settings that they last had,
and no magnet moves until a client asks for it. With resume = true, a loop that was closed closes
again by itself.
"""

import argparse
import sys

from symfb.errors import InputError, RunError
from symfb.hosting import network
from symfb.hosting.process import add_process_arguments, set_up_process

EXAMPLE = "symfb ioc feedback.toml"

_PORT = 5064
_SWITCH_SECONDS = 0.0002


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", metavar="CONFIG.toml", help="the planes, designs and ring's PVs")
    add("--read-only", action="store_true", help="compute and show, but never write to the ring")
    add("--fresh", action="store_true", help="set the saved settings aside, and start without them")
    add("--temporary", action="store_true", help="use a state folder that is removed at the end")
    add_process_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    set_up_process(arguments)
    try:
        _serve(arguments)
    except InputError as error:
        # A service is restarted after exit status 1, and after a power cut the network may be late.
        if network.may_come_up(error):
            raise RunError(f"{error}; the network may not be up yet") from error
        raise


def _serve(arguments: argparse.Namespace) -> None:
    port = network.server_port(_PORT)
    network.prepare_server()

    import asyncio
    import tempfile
    from contextlib import ExitStack
    from dataclasses import replace
    from pathlib import Path

    from ioc.config import load_config

    config = load_config(arguments.config)
    config = replace(config, read_only=config.read_only or arguments.read_only)

    from ioc.server.run import run_ioc

    # By default a loop's thread could wait 5 ms for the thread that serves clients.
    sys.setswitchinterval(_SWITCH_SECONDS)
    with ExitStack() as stack:
        if arguments.temporary:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="symfb-state-"))
            config = replace(config, state=Path(folder))
        asyncio.run(run_ioc(config, port, fresh=arguments.fresh))
