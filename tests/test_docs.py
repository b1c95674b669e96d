"""The manual's examples run, and its table of PVs is complete."""

import re
import shlex
from pathlib import Path

import pytest

from ioc.config import load_config
from ioc.pvs import PVS

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in EXAMPLE.findall(page.read_text()):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            Path("example.toml").write_text(text)
            assert load_config("example.toml").planes
        else:
            for line in text.splitlines():
                program, *words = shlex.split(line, comments=True)
                status, _, errors = cli(*words)
                assert (program, status) == ("symfb", 0), errors


def test_the_manual_lists_exactly_the_pvs_that_are_served():
    table = (ROOT / "docs/ioc.md").read_text().partition("## PVs")[2].partition("## States")[0]
    listed = re.findall(r"`(\w+-\w+)`", "".join(re.findall(r"^\|[^|]*", table, re.MULTILINE)))
    assert sorted(listed) == sorted(pv.name for pv in PVS)
