"""Find the subcommand, run it, and turn errors into one line and an exit status."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import entry_points
from typing import NoReturn

from symfb import __version__
from symfb.cli.output import one_line
from symfb.errors import InputError, NoDesignError, RunError, SettingError

_INTERRUPTED = 130
_BROKEN_PIPE = 141
_ORDER = (
    *("demo", "example", "inspect", "tune", "check", "report", "simulate", "export"),
    *("config", "ioc", "panels", "post-mortem", "sim", "bench"),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {one_line(message)} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the process's own, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A device's name may not fit the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parser(words[0] if words else None).parse_args(words)
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    except SettingError as error:
        return _fail(arguments, f"--{error.setting.replace('_', '-')} {error.problem}", 2)
    except InputError as error:
        return _fail(arguments, str(error), 2)
    except (NoDesignError, RunError) as error:
        return _fail(arguments, str(error), 1)
    except KeyboardInterrupt:
        return _fail(arguments, "interrupted", _INTERRUPTED)
    except BrokenPipeError:
        # Python flushes once more at exit, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    return 0


def _parser(wanted: str | None) -> argparse.ArgumentParser:
    """Return the parser. Only the subcommand `wanted` is imported, if there is one of that name."""
    parser = _Parser(
        prog="symfb",
        description="Orbit feedback with a symmetric gain, on EPICS.",
        epilog="example:\n  symfb demo --seconds 8",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"symfb {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    points = entry_points(group="symfb.commands")
    names = [name for name in _ORDER if name in points.names] + sorted(points.names - {*_ORDER})
    for name in [wanted] if wanted and wanted in names else names:
        module = points[name].load()
        command = commands.add_parser(
            name,
            help=(module.__doc__ or "").partition("\n")[0],
            description=module.__doc__,
            epilog=f"example:\n  {module.EXAMPLE}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _fail(arguments: argparse.Namespace, message: str, status: int) -> int:
    print(f"symfb {arguments.command}: {one_line(message)}", file=sys.stderr)
    return status
