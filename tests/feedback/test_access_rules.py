"""Access security files, read with EPICS base's own parser."""

import codecs
import socket
from importlib.util import find_spec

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
    if not find_spec("epicscorelibs"):
        pytest.skip("the extra softioc is not installed")

    def rules(content):
        path = tmp_path / "site.acf"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return access.read_rules(path)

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


def test_an_unknown_host_is_refused_unless_only_other_iocs_use_it(rules, one_known_host):
    site = (
        'HAG(room) { console1 } HAG("hall") { "consoel2" }\n'
        "ASG(RF) { RULE(1, WRITE) { HAG(hall) } }\n"
        "ASG(SYMFB) { RULE(1, READ) RULE(1, WRITE) { HAG(room) } }\n"
    )
    assert "HAG(room){console1}ASG" in "".join(rules(site).text.split())
    with pytest.raises(InputError, match=r"site.acf: HAG\(hall\) names 'consoel2'"):
        rules(site.replace("{ HAG(room) }", "{ HAG(room, hall) }"))


@pytest.fixture
def one_known_host(monkeypatch):
    def look_up(host):
        if host != "console1":
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return "127.0.0.1"

    monkeypatch.setattr(socket, "gethostbyname", look_up)
