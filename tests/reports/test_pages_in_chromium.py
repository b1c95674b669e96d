"""The pages in a real Chromium that has no network."""

import os
import re
import shutil
from contextlib import contextmanager
from dataclasses import replace

import pytest
from playwright.sync_api import sync_playwright

import oracles
from lengths import long_except
from symfb.cli.main import main
from tuning.report import write_report

HOSTILE = "<img src=x onerror=alert(1)>\"'&amp;$\\frac{$ ]]><!--"
CLOSING = "</title></style></svg></td><script>alert(2)</script>"
UNIT = "</text><b>$^$"
KINDS = ("irregular", "paper", "single")
PLOTS = (
    "Sensitivity",
    "Difference from dense",
    "Response matrix R",
    "Asymmetry",
    "R in the symmetric domain",
    "K in the symmetric domain",
    "Singular values",
    "Eigenvalues of Φ",
    "Nyquist loci",
    "Robustness over frequency",
)
CLIPPED_LABELS = """() => [...document.querySelectorAll('svg text')].filter(text => {
    const own = text.getBoundingClientRect(), plot = text.closest('svg').getBoundingClientRect();
    return own.left < plot.left - 2 || own.right > plot.right + 2
        || own.top < plot.top - 2 || own.bottom > plot.bottom + 2;
}).map(text => text.textContent)"""
BROKEN_REFERENCES = """() => [...document.querySelectorAll('use, [clip-path], nav a')].map(
    one => (one.getAttribute('href') ?? one.getAttribute('clip-path')).match(/#([^)]*)/)[1]
).filter(name => !document.getElementById(name))"""


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        required = os.environ.get("SYMFB_REQUIRE_CHROMIUM") == "1"
        (pytest.fail if required else pytest.skip)("chromium is not on the PATH")
    with sync_playwright() as playwright:
        no_names = "--host-resolver-rules=MAP * ~NOTFOUND"
        with playwright.chromium.launch(executable_path=program, args=[no_names]) as browser:
            yield browser


@contextmanager
def opened(browser, path):
    """The page's own policy is switched off, so that it cannot hide a request or a script."""
    size, events = {"width": 1300, "height": 900}, []
    with browser.new_context(offline=True, bypass_csp=True, viewport=size) as context:
        page = context.new_page()
        page.on("request", lambda request: events.append(request.url))
        page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", lambda error: events.append(str(error)))
        page.goto(path.as_uri())
        yield page
    assert [event for event in events if not event.startswith("data:")] == [path.as_uri()]


@pytest.fixture(scope="module")
def report(browser, designs, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report({kind: designs(kind) for kind in KINDS}, path)
    with opened(browser, path) as page:
        yield page


def row(page, label):
    return page.locator("tr", has=page.locator("th", has_text=label)).first.locator("td")


def assert_well_drawn(page):
    assert page.evaluate(CLIPPED_LABELS) == []
    assert page.evaluate(BROKEN_REFERENCES) == []
    names = page.eval_on_selector_all("[id]", "all => all.map(one => one.id)")
    assert len(names) == len(set(names))
    assert not re.search(r"\b(nan|inf)\b", page.inner_text("body"))


@pytest.mark.long
def test_each_plot_stands_beside_the_other_designs(report):
    for title in PLOTS:
        first, second = (
            report.get_by_role("img", name=f"{letter} {title}", exact=True).bounding_box()
            for letter in "AB"
        )
        assert first["y"] == second["y"]
        assert first["x"] + first["width"] <= second["x"]
        assert min(first["width"], first["height"]) > 200
    assert_well_drawn(report)


@pytest.mark.long
def test_the_matrices_are_pictures_with_a_pixel_for_each_entry(report, designs):
    picture = report.get_by_role("img", name="A Response matrix R").locator("image").first
    shape = picture.evaluate("""async one => {
        const image = Object.assign(new Image(), {src: one.href.baseVal});
        await image.decode();
        return [image.naturalHeight, image.naturalWidth];
    }""")
    assert tuple(shape) == designs("irregular").response.matrix.shape


@pytest.mark.long
def test_the_tables_and_the_verdict_say_what_is_known(report, designs):
    paper = designs("paper")
    loss = oracles.loss_db(paper.response.matrix, paper.gain_matrix(), paper.loop, 0)
    losses = row(report, "Loss against dense").all_inner_texts()[1:]
    assert losses == [f"{loss:.2f} dB, near 0.16 Hz", "0.00 dB"]  # the paper's 1 rad/s
    assert row(report, "Sensitivity peak").nth(1).inner_text() == "12.31 dB, near 0.16 Hz"
    assert row(report, "Spectral radius").nth(1).inner_text() == "0.253"
    assert row(report, "Coefficients").nth(1).inner_text() == "3 (dense has 9: 3.0 times)"
    assert row(report, "Set aside").all_inner_texts() == ["4", "—", "—"]
    assert row(report, "Gain margin").first.inner_text().endswith(" dB")
    verdicts = report.locator(".card > p").all_inner_texts()
    assert verdicts[1:] == ["Stable, but poor.", "Stable and sound."]


@pytest.mark.long
def test_a_narrow_window_needs_no_sideways_scrolling(report):
    size = report.viewport_size
    report.set_viewport_size({"width": 400, "height": 800})
    width = report.evaluate("document.documentElement.scrollWidth")
    report.set_viewport_size(size)
    assert width == 400


@pytest.mark.parametrize(
    "words", long_except([["report"], ["simulate", "--seconds", "0.1"]], ["report"]), ids=" ".join
)
def test_names_stay_text(browser, designs, tmp_path, capsys, words):
    design = designs("irregular")
    response = replace(
        design.response,
        source=f"ring {CLOSING}\x1b[2J\x00\udcff",
        kick_unit=UNIT,
        bpm_names=[f"{HOSTILE}{index}" for index in range(design.response.bpms)],
        corrector_names=[f"{CLOSING}{index}" for index in range(design.response.correctors)],
    )
    file, path = tmp_path / f"{HOSTILE}.npz", tmp_path / "page.html"
    design.replacing(response=response, method=CLOSING, notes=[f"warning: {HOSTILE}"]).save(file)
    assert main([*words, str(file), "-o", str(path)]) == 0
    assert "\x1b" not in "".join(capsys.readouterr())

    with opened(browser, path) as page:
        assert page.locator("script, img, b, [onerror]").count() == 0
        text = page.inner_text("body")
        assert file.name in text
        assert f"ring {CLOSING}" in text
        assert (f"4 {HOSTILE}4" if words == ["report"] else f"0, {CLOSING}0") in text
        assert any(UNIT in label for label in page.locator("svg text").all_text_contents())
        assert text.rstrip().splitlines()[-1].startswith("Written by symfb")
        assert_well_drawn(page)


@pytest.mark.long
def test_the_simulations_page_compares_open_closed_and_dense(browser, folder, cli):
    result = cli.json("simulate", "a.npz", "--seconds", 0.1, "-o", "run.html")
    sizes = result["rms_open_um"], *(result[name]["rms_closed_um"] for name in ("design", "dense"))
    with opened(browser, folder / "run.html") as page:
        assert row(page, "Beam motion").all_inner_texts() == [f"{size:.3g}" for size in sizes]
        for title in ("Spectrum", "Integrated beam motion", "Step of random kicks"):
            labels = page.get_by_role("img", name=title).locator("text").all_text_contents()
            assert {"open", "design", "dense"} <= set(labels)
        assert_well_drawn(page)
