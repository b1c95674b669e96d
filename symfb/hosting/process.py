"""An IOC as a process: its common options, its log, and its tie to whoever started it."""

import argparse
import logging
import os
import signal
import threading

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

# caproto logs a traceback for each refused write, and for each beacon that nobody listens to.
_NOISE = ("Invalid write request", "Failed to send beacon", "High load")


def add_process_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quiet", action="store_true", help="log only warnings")
    parser.add_argument(
        "--exit-on-eof",
        action="store_true",
        help="exit when standard input closes, so as never to outlive the parent program",
    )


def set_up_process(arguments: argparse.Namespace) -> None:
    handler = logging.StreamHandler()
    handler.addFilter(lambda record: not str(record.msg).startswith(_NOISE))
    logging.basicConfig(
        level=logging.WARNING if arguments.quiet else logging.INFO,
        format=f"%(asctime)s symfb {arguments.command}: %(message)s",
        handlers=[handler],
    )
    logging.getLogger("caproto").setLevel(logging.WARNING)
    if arguments.exit_on_eof:
        threading.Thread(target=_exit_on_eof, name="lifeline", daemon=True).start()


def _exit_on_eof() -> None:
    try:
        while os.read(0, 4096):
            pass
    finally:
        os._exit(0)
