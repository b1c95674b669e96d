"""Turn a post-mortem file into a page of plots that shows what happened first.

The page is one HTML file that needs no network. Given the IOC's state folder, it takes the newest
post-mortem there.
"""

import argparse
import tempfile
from pathlib import Path

from symfb.checks import PLANES
from symfb.cli.output import add_json_flag, note, one_line, print_result
from symfb.errors import InputError
from symfb.files import check_output, writing

EXAMPLE = "symfb post-mortem feedback-state --open"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a post-mortem, or the state folder")
    add("-o", "--output", metavar="OUT.html", help="default: its name, in the current folder")
    add("--plane", choices=PLANES, help="in a folder, take only this plane's")
    add("--back", type=int, default=0, metavar="N", help="in a folder, go N back from the newest")
    add("--temporary", action="store_true", help="write the page to a new temporary folder")
    add("--open", action="store_true", help="then show the page in a web browser")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    import webbrowser

    from ioc.storage.folder import newest_first, post_mortems_in
    from ioc.storage.post_mortem import read_post_mortem
    from ioc.tools.post_mortem.page import post_mortem_page
    from ioc.tools.post_mortem.story import story_of

    path = Path(arguments.file)
    if path.is_dir():
        found = post_mortems_in(path, arguments.plane or "[xy]")
        if not found:
            raise InputError(f"{path}: there is no post-mortem in this folder")
        if arguments.back not in range(len(found)):
            raise InputError(f"--back must be from 0 to {len(found) - 1} for {path}")
        path = newest_first(found)[arguments.back]
    folder = tempfile.mkdtemp(prefix="symfb-") if arguments.temporary else ""
    output = Path(folder, arguments.output or f"{path.stem}.html")
    check_output(output, path)
    # With the output's name forgotten, `-o *.npz` would otherwise overwrite a post-mortem.
    if output.suffix.lower() == ".npz":
        raise InputError(f"{output}: the page is HTML, so end its name in .html")
    record = read_post_mortem(path)
    story = story_of(record)
    page = post_mortem_page(record, story, path.name)
    with writing(output) as file:
        file.write(page)
    result = {
        "file": str(path),
        "output": str(output),
        "fault": record.header.fault,
        "first": story.first and story.first.figures(),
        "events": [event.figures() for event in story.events],
    }
    lines = record.headline, story.summary, f"Wrote {output}."
    print_result(arguments, result, "\n".join(map(one_line, lines)))
    if arguments.open and not webbrowser.open(output.absolute().as_uri()):
        note(f"No web browser was found: open {output} yourself.")
