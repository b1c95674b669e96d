"""Tables with named columns, in CSV and in a spreadsheet's own file."""

import openpyxl
import pandas as pd
import pytest

from symfb import InputError
from symfb.tables import read_table

ROWS = [["Name", "Position", "Gain"], ["P1", 1.25, 2], [8, 6.5, None]]


def read(path):
    table = read_table(path, ("name", "position"), ("gain",), numeric=("position", "gain"))
    return [(row.text("name"), row.real("position", "m"), row.real("gain")) for row in table.rows]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        "name,position,gain\nP1,1.25,2\n8,6.5,\n",
        "name;Position [mm];gain\nP1;1250;2,0\n8;6500;\n",
        "name,position,gain\n,cm,\nP1,125,2\n8,650,\n",
        "# positions in millimetres\nname,position,gain\nP1,1250,2\n8,6500,\n",
        pd.DataFrame(ROWS[1:], columns=ROWS[0]).to_csv(),
    ],
    ids=["plain", "heading", "row of units", "title", "pandas"],
)
def test_a_stated_unit_is_converted(tmp_path, text):
    (tmp_path / "t").write_text(text)
    assert read(tmp_path / "t") == [("P1", 1.25, 2), ("8", 6.5, None)]


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("name,position [A],gain", "position is stated in A, which cannot be converted to m"),
        ("name,position [furlong],gain", "position is stated in furlong"),
        ("name,position,gain [dB]", "gain is stated in dB, which does not apply"),
    ],
)
def test_a_unit_that_cannot_be_honoured_is_refused(tmp_path, header, cause):
    (tmp_path / "t").write_text(f"{header}\nP1,1,2\n")
    with pytest.raises(InputError, match=f"row 2: {cause}"):
        read(tmp_path / "t")


def test_the_sheet_with_the_table_is_found(tmp_path):
    titled = [["Our ring"], [], *([None, *row] for row in ROWS)]
    path = workbook(tmp_path / "t.xlsx", about=[["name"]], devices=titled, hidden=ROWS)
    assert read(path) == [("P1", 1.25, 2), ("8", 6.5, None)]


@pytest.mark.parametrize(
    ("sheets", "cause"),
    [
        ({"old": ROWS, "new": ROWS}, "on the sheets old and new: keep one"),
        ({"a": [*ROWS, ["P3", 1, "#DIV/0!"]]}, "row 4: column 3 holds the spreadsheet's error"),
        ({"a": []}, "has no header row"),
    ],
)
def test_a_workbook_is_refused_with_its_cause(tmp_path, sheets, cause):
    with pytest.raises(InputError, match=cause):
        read(workbook(tmp_path / "t.xlsx", **sheets))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# distances in cm\nname,position\nP1,125\n", r"mentions cm.*position \[cm\]"),
        ("units: mm, dB\nname,position\nP1,1250\n", "mentions mm"),
        ("name,position,note\nP1,1250,mm\n", "mentions mm"),
        ("# position in mm/s\nname,position\nP1,1250\n", "stated in mm/s"),
        ("# scale = 0.01\nname,position\nP1,125\n", "says 'scale = 0.01'"),
        ('{"name": ["P1"], "position": [1]}', "give a spreadsheet, or CSV"),
    ],
)
def test_a_statement_for_no_known_column_is_refused(tmp_path, text, cause):
    (tmp_path / "t").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "t")


@pytest.mark.parametrize(
    "text",
    [
        "# probes in mm\nname,position [m]\nP1,1.25\n",
        "# at 300 mA, currents in mA\nname,position\nP1,1.25\n",
        "Unnamed: 0,name,position_cm\n0,P1,125\n",
    ],
)
def test_a_heading_settles_the_unit(tmp_path, text):
    (tmp_path / "t").write_text(text)
    assert read(tmp_path / "t") == [("P1", 1.25, None)]


def test_a_merged_cell_holds_for_each_row(tmp_path):
    frame = pd.DataFrame({"gain": 2, "name": ["P1", "P2"], "position": [1.25, 6.5]})
    frame.set_index(["gain", "name"]).to_excel(tmp_path / "t.xlsx")
    assert read(tmp_path / "t.xlsx") == [("P1", 1.25, 2), ("P2", 6.5, 2)]
