"""Write a starting configuration, check one against the live PVs, or list the IOC's own.

The check obeys the site's EPICS variables, and only reads. It exits with status 1 if it finds a
problem.
"""

import argparse
import os
import sys
from contextlib import redirect_stdout
from pathlib import Path

from ioc.tools.commissioning.site import add_site_arguments, checked_site
from symfb import checks
from symfb.cli.flags import add_number
from symfb.cli.output import add_json_flag, note, one_line, print_result
from symfb.cli.reading import add_reading_arguments, reading_options
from symfb.errors import InputError, RunError, SettingError
from symfb.files import check_output
from symfb.loop import Loop

EXAMPLE = (
    "symfb config new --devices devices.csv -o feedback.toml\n"
    "  symfb config check feedback.toml\n"
    "  symfb config pvs feedback.toml -o requests"
)

_SECONDS = 3.0
_MIN_CURRENT = 10.0
_SAMPLE_HZ = 1.0
_DELAY = 1
_PATTERNS = ("bpm_pv", "corrector_pv", "readback_pv")
_LOOP = ("sample_hz", "delay", "actuator_hz", "bandwidth_hz")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def action(name: str, text: str, example: str) -> argparse.ArgumentParser:
        made = actions.add_parser(name, help=text, description=text, epilog=f"example: {example}")
        add_json_flag(made)
        return made

    new_example, check_example, pvs_example = (line.strip() for line in EXAMPLE.splitlines())
    new = action("new", "write a configuration for a device list, or for designs", new_example)
    add = new.add_argument
    add("designs", nargs="*", metavar="DESIGN", help="one for each plane")
    add("-o", "--output", required=True, metavar="CONFIG.toml", help="it must not exist yet")
    add("--prefix", default="SYMFB:", help="X: or Y: is added (default: %(default)s)")
    add(
        "--clock",
        choices=("ring", "own"),
        help="default: own with a device list, and otherwise ring",
    )
    add("--current-pv", metavar="PV", help="the beam current")
    add_number(add, "min_current", _MIN_CURRENT, "the loop trips below it")
    add = new.add_argument_group("from a device list").add_argument
    add(
        "--devices",
        metavar="LIST.csv",
        help="the BPMs and correctors: see docs/reference/device-list.md",
    )
    add(
        "--matrix",
        action="append",
        metavar="FILE",
        help="a lattice or a matrix to tune for; may be given for each plane",
    )
    add("--matrix-units", metavar="UNITS", help="such as mm/A, if its file names none")
    add("--circumference", type=float, metavar="METRES", help="for a bump across the ring's start")
    add("--sample-hz", type=float, metavar="N", help=f"frames per second (default: {_SAMPLE_HZ:g})")
    add("--delay", type=float, metavar="N", help=f"in frames (default: {_DELAY})")
    add(
        "--actuator-hz",
        type=float,
        metavar="N",
        help=f"the correctors' corner frequency (default: the list's, or {Loop.actuator_hz:g})",
    )
    add(
        "--bandwidth-hz",
        type=float,
        metavar="N",
        help="default: the sample rate over 25",
    )
    add = new.add_argument_group("from designs alone").add_argument
    add("--bpm-pv", metavar="PATTERN", help="a PV for each BPM, as in '{name}:{PLANE}-Mon'")
    add("--corrector-pv", metavar="PATTERN", help="likewise; also {index}, {number} and {plane}")
    add("--readback-pv", metavar="PATTERN", help="likewise, for the correctors' readbacks")
    add_site_arguments(new)
    add_reading_arguments(new)
    add = action("check", "compare a configuration with the live PVs", check_example).add_argument
    add("config", metavar="CONFIG.toml")
    add_number(add, "seconds", _SECONDS, "how long to search for PVs, and then to listen")
    add = action("pvs", "list the PVs that the IOC will serve", pvs_example).add_argument
    add("config", metavar="CONFIG.toml")
    add(
        "-o",
        "--output",
        metavar="FOLDER",
        help="instead, write request files for archivers and for save and restore, which leave "
        "out whatever moves a magnet",
    )


def run(arguments: argparse.Namespace) -> None:
    {"new": _new, "check": _check, "pvs": _pvs}[arguments.action](arguments)


def _new(arguments: argparse.Namespace) -> None:
    _refuse_idle_options(arguments)
    output = arguments.output
    if os.path.lexists(output):
        raise InputError(f"{output}: it exists already, and may hold your edits: choose another")
    check_output(output)

    from ioc.config import load_config
    from ioc.config.device_list import read_device_list
    from ioc.config.load import first_loop
    from ioc.tools.commissioning import matching, template
    from ioc.tools.commissioning.swaps import swapped_pvs

    common = template.Common(
        output,
        checks.pv_name("prefix", arguments.prefix),
        arguments.clock or ("own" if arguments.devices and not arguments.frame_udp else "ring"),
        arguments.current_pv and checks.pv_name("current_pv", arguments.current_pv, field=True),
        checks.finite("min_current", arguments.min_current),
        checked_site(arguments),
    )
    designs = template.load_designs(arguments.designs) if arguments.designs else {}
    given = {name: value for name in _LOOP if (value := getattr(arguments, name)) is not None}
    loop = next((design.loop for _, design in designs.values()), None)
    loop = loop or first_loop(**{"sample_hz": _SAMPLE_HZ, "delay": _DELAY, **given})
    if arguments.devices:
        length = arguments.circumference
        length = None if length is None else checks.positive("circumference", length)
        machine = template.Machine(arguments.devices, read_device_list(arguments.devices), length)
        listed = {} if arguments.actuator_hz else machine.devices
        corners = {plane: devices.corners for plane, devices in listed.items() if devices.corners}
        if arguments.matrix:
            files = machine.path, machine.devices, arguments.matrix, arguments.matrix_units
            responses = matching.matched_responses(*files, **reading_options(arguments))
            with redirect_stdout(sys.stderr):
                designs = template.tuned(responses, loop, corners, output)
            for plane, (_, design) in designs.items():
                for text in design.notes:
                    note(f"{plane}: {text}")
        planes = template.write_listed_config(common, machine, designs, loop, corners)
    else:
        patterns = template.Patterns(*(getattr(arguments, name) for name in _PATTERNS))
        planes = template.write_patterned_config(common, designs, loop, patterns)
    try:
        config = load_config(output)
    except InputError:
        Path(output).unlink()
        raise
    for text in swapped_pvs(config) if arguments.devices else ():
        note(f"warning: {text}")
    paths = {plane: path for plane, (path, _) in designs.items()}
    written = ", ".join([output, *(paths.values() if arguments.matrix else ())])
    todo = "Check its limits" if arguments.devices else "Put in your ring's PVs and limits"
    print_result(
        arguments,
        {"file": output, "planes": planes, "designs": paths},
        one_line(f"Wrote {written}. {todo}, and then run symfb config check {output}"),
    )


def _refuse_idle_options(arguments: argparse.Namespace) -> None:
    def refuse(names: tuple[str, ...], why: str) -> None:
        for name in names:
            if getattr(arguments, name) is not None:
                raise SettingError(name, why)

    if not (arguments.devices or arguments.designs):
        raise InputError("give a device list with --devices, or a design for each plane")
    if arguments.devices:
        refuse(_PATTERNS, "does not apply with --devices, which names the PVs")
    else:
        refuse(("matrix", "circumference"), "needs --devices")
    if arguments.designs:
        refuse(("matrix", *_LOOP), "does not apply to a design, which has its own")
    if not arguments.matrix:
        refuse(("matrix_units", *reading_options(arguments)), "needs --matrix")


def _check(arguments: argparse.Namespace) -> None:
    from ioc.config import load_config

    seconds = checks.positive("seconds", arguments.seconds)
    config = load_config(arguments.config)

    from ioc.tools.commissioning.check import findings
    from ioc.tools.commissioning.probe import probe

    seen = probe(config, seconds)
    if any(plane.wiring.datagrams for plane in config.planes.values()):
        from ioc.tools.commissioning.probe import listen

        config, heard = listen(config, seconds)
        seen |= heard
    found = findings(config, seen)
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


def _pvs(arguments: argparse.Namespace) -> None:
    from ioc.config import load_config
    from ioc.tools.commissioning import pv_lists

    records = pv_lists.all_records(load_config(arguments.config))
    text = pv_lists.listing(records)
    files = {}
    if arguments.output is not None:
        folder = Path(arguments.output)
        stem = Path(arguments.config).stem
        paths = pv_lists.write_requests(records, folder, stem)
        files = {use: str(path) for use, path in paths.items()}
        text = one_line(f"Wrote {', '.join(files.values())}")
    print_result(arguments, {"pvs": list(map(pv_lists.described, records)), "files": files}, text)
