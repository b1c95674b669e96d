"""Access security files, read with EPICS base's own parser."""

import codecs
from importlib.util import find_spec
from pathlib import Path

import pytest

from ioc.server import access
from symfb.errors import InputError

SITE = """\
UAG(ops) { ann, "o{d}d#, name" }  # RULE(1, WRITE) }
ASG(RF) { RULE(1, WRITE) }
ASG("DEFAULT") {
    RULE(1, READ)
    RULE(1, WRITE, NOTRAPWRITE) { UAG(ops) }
    RULE(1, NONE)
}
"""


@pytest.fixture
def rules(tmp_path):
    """The package is not imported, because pyepics would then take its libca."""
    if not (package := find_spec("epicscorelibs")):
        pytest.skip("the extra softioc is not installed")
    library = Path(package.origin).with_name("lib") / "libCom.so"

    def rules(content):
        path = tmp_path / "site.acf"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return access.rules(path, str(library))

    return rules


def test_the_sites_writers_get_the_values_alone_and_are_logged(rules):
    reads = "RULE(1,READ,TRAPWRITE)RULE(1,READ,TRAPWRITE){UAG(ops)}"
    assert "".join(rules(SITE).text.split()) == (
        'UAG(ops){ann,"o{d}d#,name"}'
        f"ASG(DEFAULT){{{reads}}}"
        f"ASG(WRITABLE){{{reads}RULE(0,WRITE,TRAPWRITE){{UAG(ops)}}}}"
    )


@pytest.mark.parametrize(
    ("reading", "anyone"),
    [("RULE(1, READ)", True), ("RULE(0, READ)", False), ("RULE(1, READ) { UAG(ops) }", False)],
)
def test_it_is_known_whether_pvaccess_would_show_too_much(rules, reading, anyone):
    assert rules(SITE.replace("RULE(1, READ)", reading)).anyone_reads == anyone


def test_a_file_reads_alike_however_it_was_saved(rules):
    windows = SITE.replace("\n", "\r\n")
    for saved in (codecs.BOM_UTF8 + windows.encode(), windows.encode("utf-16"), SITE.rstrip()):
        assert rules(saved) == rules(SITE)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "o such file"),
        ("", "empty"),
        ("# later\n", "syntax error"),
        (SITE[:-3], "syntax error"),
        (SITE.replace("UAG(ops) }", "UAG(opps) }"), "(?=.*line 5)(?=.*opps)"),
        (SITE.replace("WRITE, NO", "WRIET, NO"), "WRIET"),
        (SITE.replace("{ UAG(ops) }", "{ AUG(ops) }"), "AUG"),
        (SITE.replace("DEFAULT", "DEFUALT"), r"no ASG\(DEFAULT\)"),
    ],
    ids=["missing", "empty", "comment", "cut", "group", "right", "condition", "no default"],
)
def test_a_bad_file_is_refused_with_the_cause(rules, content, cause):
    with pytest.raises(InputError, match=f"site.acf: .*?{cause}"):
        rules(content)
