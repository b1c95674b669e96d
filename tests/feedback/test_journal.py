"""Events over a restart, a month of top-ups, and a crash."""

import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from wired import Bench

from ioc.diagnostics.events import KEPT, Events, changes
from ioc.faults import Code, Fault
from ioc.storage.journal import Journal
from ioc.supervisor import State

SAMPLE = Path(__file__).parents[1] / "samples/journal-v1.txt"


def each_minute():
    return itertools.count(1.8e9, 60).__next__


def texts(events):
    return [line.split("  ", 1)[1] for line in events.lines]


def test_top_ups_take_one_line_and_nothing_pushes_a_trip_out(tmp_path):
    closed = Bench().close().status
    paused = replace(closed, state=State.HELD, obstacle=Fault(Code.PAUSED, detail="INJ"))
    events, journal = Events(each_minute()), Journal(tmp_path, "x")
    events.note("TRIPPED: the beam is lost")
    for _ in range(300):
        for text in (*changes(closed, paused), *changes(paused, closed)):
            events.note(text)
    assert texts(events)[0] == "Held: the site's INJ says to pause (300 times)"
    assert len(events.unwritten) < 10
    events.note("Opened")
    journal.append(events.unwritten)
    assert Events(earlier=journal.read()).lines == events.lines

    for number in range(3 * KEPT):
        events.note(f"bump {number}")
    assert (len(events.lines), texts(events)[-1]) == (KEPT, "TRIPPED: the beam is lost")
    for number in range(3 * KEPT):
        events.note(f"TRIPPED: {number}")
    events.note("Reset")
    assert texts(events)[:2] == ["Reset", f"TRIPPED: {3 * KEPT - 1}"]


def test_the_journal_is_bounded_and_text_cannot_forge_a_line(tmp_path):
    events, journal = Events(each_minute()), Journal(tmp_path, "x", most_bytes=500)
    for number in range(60):
        events.note(f"{number}\n2027-01-01T00:00:00\t1\tTRIPPED: µ")
        journal.append([events.unwritten.pop()])
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 1200
    numbers = [int(event.text.split()[0].split("\\")[0]) for event in journal.read()]
    assert numbers == list(range(numbers[0], 60))
    assert len(numbers) > 5


def test_the_sample_of_format_1_opens_and_goes_on_after_a_line_that_was_cut_off(tmp_path):
    journal = Journal(tmp_path, "x")
    shutil.copy(SAMPLE, journal.path)
    with journal.path.open("ab") as file:
        file.write(b"2027-01-0\xff\0\0")
    events = Events(earlier=journal.read())
    events.note("The IOC has started")
    journal.append(events.unwritten)
    assert texts(Events(earlier=journal.read())) == [
        "The IOC has started",
        "TRIPPED: the beam current is 0, below the minimum of 10",
        "Held: the site's INJ says to pause (30 times)",
    ]


@pytest.mark.parametrize(
    ("separator", "encoding"), [(";", "cp1252"), (",", "utf-8-sig"), ("\t", "utf-16")]
)
def test_a_journal_that_a_spreadsheet_has_saved_is_kept(tmp_path, separator, encoding):
    journal = Journal(tmp_path, "x", most_bytes=200)
    saved = SAMPLE.read_text().replace("\t", separator).replace("\n", "\r\n").encode(encoding)
    journal.path.write_bytes(saved)
    (notice,) = journal.read()
    assert [event.text for event in journal.read()] == [notice.text]
    for _ in range(9):
        journal.append([notice])
    assert (tmp_path / notice.text.split()[-1]).read_bytes() == saved


def test_the_sound_lines_of_a_damaged_journal_go_on(tmp_path):
    journal = Journal(tmp_path, "x")
    journal.path.write_text(f"{SAMPLE.read_text()}2027-01\n2027-02\n")
    first = [event.text for event in journal.read()]
    assert len(first) == 4
    assert [event.text for event in journal.read()] == first
