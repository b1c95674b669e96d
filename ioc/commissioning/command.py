"""Write a starting configuration, or check one against the live PVs.

The check obeys the site's EPICS variables, and only reads. It exits with status 1 if it finds a
problem.
"""

import argparse

from symfb import checks
from symfb.cli.flags import add_number
from symfb.cli.output import add_json_flag, print_result
from symfb.errors import RunError

EXAMPLE = "symfb config new x.npz y.npz -o feedback.toml\n  symfb config check feedback.toml"

_SECONDS = 3.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def action(name: str, text: str, example: str) -> argparse.ArgumentParser:
        made = actions.add_parser(name, help=text, description=text, epilog=f"example: {example}")
        add_json_flag(made)
        return made

    new_example, check_example = (line.strip() for line in EXAMPLE.splitlines())
    add = action("new", "write a configuration for one or two designs", new_example).add_argument
    add("designs", nargs="+", metavar="DESIGN", help="one for each plane")
    add("-o", "--output", required=True, metavar="CONFIG.toml", help="it must not exist yet")
    add("--prefix", default="SYMFB:", help="X: or Y: is added (default: %(default)s)")
    add("--bpm-pv", metavar="PATTERN", help="a PV for each BPM, as in '{name}:{PLANE}-Mon'")
    add("--corrector-pv", metavar="PATTERN", help="likewise; also {index}, {number} and {plane}")
    add("--readback-pv", metavar="PATTERN", help="likewise, for the correctors' readbacks")
    add = action("check", "compare a configuration with the live PVs", check_example).add_argument
    add("config", metavar="CONFIG.toml")
    add_number(add, "seconds", _SECONDS, "how long to search for PVs, and then to listen")


def run(arguments: argparse.Namespace) -> None:
    (_new if arguments.action == "new" else _check)(arguments)


def _new(arguments: argparse.Namespace) -> None:
    from ioc.commissioning.template import Patterns, write_starting_config

    patterns = Patterns(arguments.bpm_pv, arguments.corrector_pv, arguments.readback_pv)
    prefix = checks.pv_name("prefix", arguments.prefix)
    planes = write_starting_config(arguments.designs, arguments.output, prefix, patterns)
    print_result(
        arguments,
        {"file": arguments.output, "planes": planes},
        f"Wrote {arguments.output}. Put in your ring's PVs and limits, and then run "
        f"symfb config check {arguments.output}",
    )


def _check(arguments: argparse.Namespace) -> None:
    from ioc.config import load_config

    seconds, config = checks.positive("seconds", arguments.seconds), load_config(arguments.config)

    from ioc.commissioning.findings import findings
    from ioc.commissioning.probe import probe

    found = findings(config, probe(config, seconds))
    problems = [finding.text for finding in found if finding.level == "PROBLEM"]
    print_result(
        arguments,
        {
            "ok": not problems,
            "problems": problems,
            "warnings": [finding.text for finding in found if finding.level == "warning"],
            "confirmed": [finding.text for finding in found if finding.level == "ok"],
        },
        "\n".join(f"{finding.level:8}{finding.text}" for finding in found),
    )
    if problems:
        raise RunError(f"{arguments.config} has {len(problems)} problem{'s' * (len(problems) > 1)}")
