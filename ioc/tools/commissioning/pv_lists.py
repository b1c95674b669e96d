"""The IOC's PVs, for people, for archivers, for an alarm server, and for save and restore."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from ioc.config import Config
from ioc.panels.widgets import add, document
from ioc.pvs import Pv
from ioc.server.records import Record, records_of
from symfb.cli.output import table
from symfb.files import write_files

_UPDATE_SECONDS = 0.1  # between the updates of a PV that keeps changing
_SCAN_SECONDS = 1.0
_ALARM_DELAY_SECONDS = 3


def all_records(config: Config) -> list[Record]:
    """Return the records of both planes."""
    return [record for plane in config.planes.values() for record in records_of(plane).values()]


def is_archived(pv: Pv) -> bool:
    """Return whether to archive a PV. Tables, spectra and histories would fill an archive."""
    return _is_harmless(pv) and not pv.length


def is_restored(pv: Pv) -> bool:
    return _is_harmless(pv) and pv.writable


def _is_harmless(pv: Pv) -> bool:
    """Return whether a write moves nothing. A draft would, once an operator applies it."""
    return not (pv.moves or pv.name.endswith(("-Cmd", "Draft-SP", "Draft-Sel")))


def described(record: Record) -> dict[str, object]:
    """Return a PV as `--json` lists it."""
    pv = record.pv
    return {
        "name": record.name,
        "record": record.type,
        "count": record.count,
        "unit": record.fields["EGU"],
        "description": pv.description,
        "writable": pv.writable,
        "moves": pv.moves,
        "archived": is_archived(pv),
        "restored": is_restored(pv),
    }


def listing(records: Sequence[Record]) -> str:
    """Return a table of the PVs, for people."""

    def row(record: Record) -> tuple[str, ...]:
        pv = record.pv
        size = f"[{record.count}]" * record.is_array
        access = "moves" if pv.moves else "write" if pv.writable else "read"
        return record.name, record.type + size, access, record.fields["EGU"], pv.description

    return table(map(row, records), "<<<<<")


def write_requests(records: Sequence[Record], folder: Path, stem: str) -> dict[str, Path]:
    """Write the request files, named after `stem`, and return their paths by purpose."""
    archived = [record for record in records if is_archived(record.pv)]
    restored = [record for record in records if is_restored(record.pv)]
    files = {
        "archive_list": (f"{stem}-archive.txt", _names(archived)),
        "archive_engine": (f"{stem}-archive.xml", _engine_configuration(archived)),
        "restore": (f"{stem}-restore.req", _names(restored)),
        "alarms": (f"{stem}-alarms.xml", _alarm_configuration(records)),
    }
    return dict(zip(files, write_files(folder, dict(files.values())), strict=True))


def _names(records: Sequence[Record]) -> bytes:
    return "".join(f"{record.name}\n" for record in records).encode()


def _engine_configuration(records: Sequence[Record]) -> bytes:
    """Return an archive engine's file: readings are scanned, and states and settings monitored.

    A monitor's period is no rate limit. The engine sizes a buffer with it, which drops the oldest
    samples of a PV that updates more often.
    """
    root = ElementTree.Element("engineconfig")
    group = ElementTree.SubElement(root, "group")
    ElementTree.SubElement(group, "name").text = "symfb"
    for record in records:
        channel = ElementTree.SubElement(group, "channel")
        is_scanned = record.element == "DOUBLE" and record.pv.name.endswith("-Mon")
        seconds = _SCAN_SECONDS if is_scanned else _UPDATE_SECONDS
        ElementTree.SubElement(channel, "name").text = record.name
        ElementTree.SubElement(channel, "period").text = f"{seconds:g}"
        ElementTree.SubElement(channel, "scan" if is_scanned else "monitor")
    return document(root)


def _alarm_configuration(records: Sequence[Record]) -> bytes:
    """Return a tree for Phoebus's alarm server, with one PV for each kind of trouble."""
    root = ElementTree.Element("config", name="Accelerator")
    feedback = ElementTree.SubElement(root, "component", name="Orbit feedback")
    for record in records:
        if record.pv.guidance:
            prefix = record.name.removesuffix(record.pv.name)
            pv = ElementTree.SubElement(feedback, "pv", name=record.name)
            add(pv, "description", f"{prefix} {record.pv.description}")
            for flag in ("enabled", "latching", "annunciating"):
                add(pv, flag, True)
            add(pv, "delay", _ALARM_DELAY_SECONDS)
            guidance = ElementTree.SubElement(pv, "guidance")
            add(guidance, "title", "What to do")
            add(guidance, "details", record.pv.guidance)
    return document(root)
