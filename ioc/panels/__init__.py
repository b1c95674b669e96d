"""Write operator screens for a configuration, for PyDM (.ui) and Phoebus (.bob).

Both are named after the configuration. Writing them needs neither program.
"""

import argparse
from pathlib import Path

from symfb.cli.output import add_json_flag, one_line, print_result

EXAMPLE = "symfb panels feedback.toml -o screens --open"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", metavar="CONFIG.toml")
    add("-o", "--output", default=".", metavar="FOLDER", help="default: the current folder")
    add(
        "--open", action="store_true", help="then show the screen in PyDM, with the site's settings"
    )
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    from ioc.config import load_config
    from ioc.panels import pydm_ui
    from ioc.panels.layout import write_panels

    config = load_config(arguments.config)
    if arguments.open:
        pydm_ui.check_can_show()
    paths = write_panels(config, Path(arguments.output), Path(arguments.config).stem)
    result = {program: str(path) for program, path in paths.items()}
    print_result(arguments, result, one_line(f"Wrote {' and '.join(result.values())}"))
    if arguments.open:
        pydm_ui.show(result["pydm"])
