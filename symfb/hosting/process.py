"""An IOC as a process: its options, its log, its priority, and its tie to whoever started it."""

import argparse
import ctypes
import logging
import os
import signal
import threading
import time

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

_GRACE_SECONDS = 5.0

# caproto logs a traceback for each refused write, and for each beacon that nobody listens to.
_NOISE = ("Invalid write request", "Failed to send beacon", "High load")


def add_process_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that both IOCs have."""
    parser.add_argument("--quiet", action="store_true", help="log only warnings")
    parser.add_argument(
        "--exit-on-eof",
        action="store_true",
        help="exit when standard input closes, so as never to outlive the parent program",
    )


def set_up_process(arguments: argparse.Namespace) -> None:
    """Set up the log and the tie to the parent program, as the options ask."""
    handler = logging.StreamHandler()
    handler.addFilter(lambda record: not str(record.msg).startswith(_NOISE))
    logging.basicConfig(
        level=logging.WARNING if arguments.quiet else logging.INFO,
        format=f"%(asctime)s symfb {arguments.command}: %(message)s",
        handlers=[handler],
    )
    logging.getLogger("caproto").setLevel(logging.WARNING)
    if arguments.exit_on_eof:
        exit_on_eof(_GRACE_SECONDS)


def exit_on_eof(grace_seconds: float) -> None:
    """When standard input closes, send this process SIGTERM, and end it after `grace_seconds`."""

    def watch() -> None:
        try:
            while os.read(0, 4096):
                pass
            if grace_seconds:
                os.kill(os.getpid(), signal.SIGTERM)
                time.sleep(grace_seconds)
        finally:
            os._exit(0)

    threading.Thread(target=watch, name="lifeline", daemon=True).start()


def release_free_memory() -> None:
    """Give freed memory back to the system. glibc would keep each thread's peak."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def ask_for_real_time(priority: int, cpu: int | None) -> list[str]:
    """Ask for real-time scheduling of the calling thread, and return a warning for each refusal.

    Args:
        priority: Its priority under SCHED_FIFO, or 0 to ask for none.
        cpu: The core to keep it on, or None for any.
    """
    warnings = []
    if cpu is not None:
        try:
            os.sched_setaffinity(0, {cpu})
        except OSError as error:
            warnings.append(f"cannot keep to core {cpu}: {error.strerror}")
    if priority:
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
        except OSError as error:
            refusal = f"cannot have real-time priority {priority}, so frames may be late"
            warnings.append(f"{refusal}: {error.strerror}")
    return warnings
