"""The manual's examples run, its links lead somewhere, and its references are complete."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

from ioc.config import device_list, keys, load_config
from ioc.pvs import manual
from symfb import Loop, embedded_response
from tuning import tune

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(DOCS.rglob("*.md"))]
LONG_PAGES = (
    "fast-and-slow",
    "paper-study",
    "tune-to-the-beam",
    "unequal-correctors",
    "your-own-ring",
)
EXAMPLE = re.compile(r"^```(sh|python|toml|csv)\n(.*?)^```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)")
SOURCE_FOLDERS = ("symfb", "tuning", "ioc", "sim_ioc", "tests", "benchmarks", "examples")


def check_configuration(text):
    """A page shows only the configuration, so its design is made here."""
    keys = tomllib.loads(text)
    loop = Loop(sample_hz=keys["link"]["sample_hz"], delay=keys["link"]["delay"], bandwidth_hz=10)
    tune(embedded_response("x"), "dense", loop=loop).save(keys["x"]["design"])
    Path("example.toml").write_text(text)
    assert load_config("example.toml").planes


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.long] * (page.stem in LONG_PAGES))
        for page in PAGES
        if EXAMPLE.search(page.read_text())
    ],
)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in EXAMPLE.findall(page.read_text()):
        if language == "python":
            exec(text, names)
        elif language == "csv":
            Path("devices.csv").write_text(text)
        elif language == "toml":
            check_configuration(text)
        else:
            for line in text.splitlines():
                program, *words = shlex.split(line, comments=True)
                status, _, errors = cli(*words)
                assert (program, status) == ("symfb", 0), errors


def test_the_page_of_pvs_is_current():
    assert (DOCS / "reference/pvs.md").read_text() == manual.page() + "\n"


def test_every_key_is_described():
    text = (DOCS / "reference/configuration.md").read_text()
    sections = keys.FileKeys, keys.LinkKeys, keys.SiteKeys, keys.PlaneKeys, keys.RfKeys
    names = {key for section in sections for key in section.__struct_fields__}
    assert [key for key in names if not re.search(rf"`\[?(x\.)?{key}\]?`", text)] == []


def test_every_column_of_a_device_list_is_described():
    text = (DOCS / "reference/device-list.md").read_text()
    columns = device_list.REQUIRED + device_list.OPTIONAL
    assert [column for column in columns if f"`{column}`" not in text] == []


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text().lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for name, anchor in LINK.findall(page.read_text()):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.relative_to(ROOT)}: {name}#{anchor}")
    assert broken == []


def test_the_index_lists_every_page():
    index = DOCS / "README.md"
    listed = {DOCS / name for name, _ in LINK.findall(index.read_text())}
    assert set(DOCS.rglob("*.md")) - listed == {index}


def test_every_page_that_the_source_names_exists():
    missing = [
        f"{source.relative_to(ROOT)}: {name}"
        for folder in SOURCE_FOLDERS
        for source in (ROOT / folder).rglob("*.py")
        for name in re.findall(r"docs/[\w/-]+\.md", source.read_text())
        if not (ROOT / name).exists()
    ]
    assert missing == []
