"""The namelists at the head of an SDDS file."""

import re
from dataclasses import dataclass, field
from typing import BinaryIO

from symfb.errors import InputError

Definition = dict[str, str]

_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_COMMAND = re.compile(rf'\s*&(\w+)((?:{_QUOTED}|[^"&]|&(?!end))*+)&end', re.DOTALL)
_FIELD = re.compile(rf'\b(\w+)\s*=\s*({_QUOTED}|[^\s,"]*)')
_MOST_LINE_BYTES = 2**22
_MOST_COMMAND_LINES = 100


@dataclass
class Header:
    order: str = "<"
    description: str = ""
    parameters: list[Definition] = field(default_factory=list)
    arrays: list[Definition] = field(default_factory=list)
    columns: list[Definition] = field(default_factory=list)
    data: Definition = field(default_factory=dict)

    def number(self, name: str) -> int:
        return int(self.data.get(name, 0))


def read_header(file: BinaryIO) -> Header:
    """Leaves the file at its first page."""
    header, pending = Header(), ""
    kinds = {"parameter": header.parameters, "array": header.arrays, "column": header.columns}
    file.readline(_MOST_LINE_BYTES)
    while line := file.readline(_MOST_LINE_BYTES).decode(errors="replace"):
        if line.lstrip().startswith("!") or not line.strip():
            header.order = ">" if line.startswith("!#") and "big-endian" in line else header.order
            continue
        pending += line
        while command := _COMMAND.match(pending):
            pending = pending[command.end() :]
            fields = {name: unquoted(value) for name, value in _FIELD.findall(command[2])}
            if command[1] == "data":
                header.data = fields
                header.order = {"big": ">", "little": "<"}.get(
                    fields.get("endian", ""), header.order
                )
                return header
            if command[1] == "include":
                raise InputError("includes another file: merge them with sddsconvert")
            if command[1] == "description":
                header.description = " ".join(fields.values())
            if command[1] in kinds:
                if not {"name", "type"} <= fields.keys():
                    raise ValueError(f"an SDDS {command[1]} has no name or no type")
                kinds[command[1]].append(fields)
        if pending.lstrip()[:1] in ("", "!"):
            pending = ""
        if pending.count("\n") > _MOST_COMMAND_LINES:
            break
    raise ValueError("the SDDS header has no end")


def unquoted(text: str) -> str:
    inner = text[1:-1] if len(text) > 1 and text[0] == text[-1] == '"' else text
    return re.sub(r'\\(["\\!])', r"\1", inner)
