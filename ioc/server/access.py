"""The site's access security file, made into the rules that the server runs with.

The site says who may read and who may write. It cannot make a field or a readback writable, or
keep a write out of the log.
"""

import re
import subprocess
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from symfb.errors import InputError, about
from symfb.files import decode_text, reading
from symfb.hosting.network import ipv4_address

WRITABLE = "WRITABLE"
"""The group of the records that take writes. All others are in DEFAULT, where nobody may write."""

_GROUPS = "SYMFB", "DEFAULT"  # The first of these that the site's file has is taken.
_FOR_ANYONE = "ASG(DEFAULT) { RULE(1, WRITE) }"
_MOST_BYTES = 2**20
_TOKEN = re.compile(r'"(?:\\.|[^"\\\n])*"|#.*|[(){},]|[^\s(){},"#]+')
_COLOURS = re.compile(r"\x1b\[[\d;]*m")
# In a process of its own, because the parser prints its complaints, and leaves its result in force.
_PARSE = (
    "import ctypes, sys; from epicscorelibs.path import get_lib;"
    "library = ctypes.CDLL(get_lib('Com'));"
    "status = library.asInitMem(sys.stdin.buffer.read(), None);"
    "library.errlogFlush(); sys.exit(bool(status))"
)

Item = list[str]
"""The tokens of `NAME(arguments)`, and of the `{body}` that may follow."""


class Rules(NamedTuple):
    """The `text` of the access file that the server loads, and whether it lets anyone read."""

    text: str
    anyone_reads: bool


def read_rules(path: Path | None) -> Rules:
    """Read the site's access file, and return the rules to serve with.

    Args:
        path: The site's file, or None to let anyone write.

    Raises:
        InputError: The file is bad, or a rule for symfb names a host that is not known.
    """
    if path is None:
        return _narrowed(_FOR_ANYONE)
    with about("access_file"):
        with reading(path) as file:
            text = decode_text(file, _MOST_BYTES).replace("\N{NO-BREAK SPACE}", " ")
        with about(path):
            _check(text)
            return _narrowed(text)


def _check(text: str) -> None:
    """Refuse a file that base's parser complains of. After a warning, base would drop the rule."""
    if "\0" in text:
        raise InputError("is not text")
    if not find_spec("epicscorelibs"):
        raise InputError("only the extra softioc can read it: pip install softioc~=4.7.2")
    command = [sys.executable, "-P", "-Wignore", "-c", _PARSE]
    done = subprocess.run(command, input=f"{text}\n".encode(), capture_output=True, check=False)
    said = _COLOURS.sub("", (done.stderr + done.stdout).decode(errors="replace")).strip()
    if done.returncode or said:
        raise InputError(f"EPICS base cannot use it: {' '.join(said.split())[:300]}")


def _narrowed(text: str) -> Rules:
    """Turn the site's group for symfb into two: one for read-only records, and one for the rest."""
    items = list(_items([token for token in _TOKEN.findall(text) if token[0] != "#"]))
    groups = {item[2].strip('"'): item[5:-1] for item in items if item[0] == "ASG"}
    name = next(filter(groups.__contains__, _GROUPS), "DEFAULT")
    body = list(_items(groups.get(name, [])))
    granting = [item for item in body if item[0] == "RULE" and _right(item) != "NONE"]
    if not granting:
        raise InputError(f"has no ASG({name}) with a rule, so nobody could even read a PV")
    # Level 0 is the value, and level 1 the other fields too. Only writes that are trapped are seen.
    reads = [item for item in body if item[0] != "RULE"]
    reads += (_rule(item, item[2], "READ") for item in granting)
    writes = [_rule(item, "0", "WRITE") for item in granting if _right(item) == "WRITE"]
    made = [item for item in items if item[0] not in ("ASG", "HAG")]
    made += _host_groups(items, granting)
    for group, parts in (("DEFAULT", reads), (WRITABLE, reads + writes)):
        made += [[f"ASG({group}) {{"], *parts, ["}"]]
    anyone_reads = any("{" not in item and item[2].strip('"0') for item in granting)
    return Rules("".join(" ".join(item) + "\n" for item in made), anyone_reads)


def _host_groups(items: list[Item], rules: list[Item]) -> Iterator[Item]:
    """Yield the host groups that these rules use, and refuse a host that has no address.

    EPICS base would only warn of such a host, and then lock it out.
    """
    conditions = (one for rule in rules for one in _items(rule[rule.index(")") + 2 : -1]))
    used = {name for one in conditions if one[0] == "HAG" for name in _listed(one[2:-1])}
    for item in items:
        if item[0] == "HAG" and (name := item[2].strip('"')) in used:
            for host in _listed(item[5:-1]):
                ipv4_address(f"HAG({name})", host)
            yield item


def _listed(tokens: list[str]) -> list[str]:
    return [token.strip('"') for token in tokens if token != ","]


def _right(rule: Item) -> str:
    """Return a rule's NONE, READ or WRITE."""
    return rule[4].strip('"')


def _rule(rule: Item, level: str, right: str) -> Item:
    """Return a rule with the same conditions, another level and right, and its writes trapped."""
    return [f"RULE({level}, {right}, TRAPWRITE)", *rule[rule.index(")") + 1 :]]


def _items(tokens: list[str]) -> Iterator[Item]:
    """Split tokens into the items that are not nested in another."""
    start = depth = 0
    for end, token in enumerate(tokens, 1):
        depth += (token in ("(", "{")) - (token in (")", "}"))
        if not depth and token in (")", "}") and tokens[end : end + 1] != ["{"]:
            yield tokens[start:end]
            start = end
