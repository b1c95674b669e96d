import io
import struct

import numpy as np
import pandas as pd
import pysdds
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from symfb import InputError, load_response

R = np.array([[1.5, -2.25], [0.125, 4], [-8, 0.75]])
BPMS = ("P1", "P 2", "P3")
HEADER = """SDDS1
{order}&description text="made up, for a test &end", &end
&parameter name=CorrectionMatrixType, type=string, fixed_value={kind}, &end
&parameter name=CorrectionPlane, type=string, &end
&array name=Tunes, type=double, &end
&column name=BPMName, type=string, &end
&column name=s, units=m, type=double, &end
&column name=K#1, units=m/rad,
   type=double, &end
&column name="K#2", units="m/rad", type=float &end
&data {data} &end
"""


def ascii_file(*, counts=True, planes=("Vertical",), kind="Response"):
    text = HEADER.format(order="", kind=kind, data=f"mode=ascii, no_row_counts={int(not counts)}")
    for page, plane in enumerate(planes, 1):
        text += f"! page {page}\n{plane}\n2\n0.2 0.3\n" + "  3\n" * counts
        text += "".join(f'"{n}" 7 {a:e} {b:e}\n' for n, (a, b) in zip(BPMS, page * R, strict=True))
        text += "\n" * (not counts)
    return text.encode()


def binary_file(order="<", *, by_column=False, rows=3):
    def string(text):
        return struct.pack(f"{order}i", len(text)) + text.encode()

    mark = "!# big-endian\n" if order == ">" else "!# little-endian\n"
    data = f"mode=binary, column_major_order={int(by_column)}"
    cells = [
        [string(name), *(struct.pack(order + c, v) for c, v in zip("ddf", [7, *row], strict=True))]
        for name, row in zip(BPMS, R, strict=True)
    ]
    page = struct.pack(f"{order}i", rows) + string("Vertical") + struct.pack(f"{order}i2d", 2, 0, 1)
    table = b"".join(map(b"".join, zip(*cells, strict=True) if by_column else cells))
    return HEADER.format(order=mark, kind="Response", data=data).encode() + page + table


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "r").write_bytes(content)
        return load_response(tmp_path / "r", **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        ascii_file(),
        ascii_file(counts=False),
        ascii_file().replace(b"\n", b"\r\n"),
        ascii_file().replace(b"\n", b"\r"),
        b"\xef\xbb\xbf" + ascii_file() + b"\n\n",
        ascii_file().replace(b"e+", b"D+").replace(b"e-0", b"D-0"),
        ascii_file().replace(b"\n&column", b"  &column"),
        ascii_file().replace(b"type=double,", b'type=double, format_string="%10.3g",'),
        ascii_file().replace(b" 7 ", b" 7\n").replace(b"ascii,", b"ascii, lines_per_row=2,"),
        ascii_file().replace(b"mode=ascii", b"mode = ASCII"),
        ascii_file().replace(b'\n"P', b'\n\n! a remark\n"P').replace(b"00\n", b"00 ! good\n"),
        ascii_file().replace(b", ", b"\t").replace(b"&end\n", b'&end ! "&data\n'),
        ascii_file().replace(b"&data", b'&associate name=ring, filename="r.lte" &end\n&data'),
        ascii_file().replace(b"=0 &end\n", b"=0, additional_header_lines=1 &end\n1 2 3\n"),
        binary_file(),
        binary_file().replace(b"mode=binary,", b""),
        binary_file(">"),
        binary_file(">").replace(b"!# big-endian\n", b"").replace(b"&data", b"&data endian=big,"),
        binary_file(">", by_column=True),
        binary_file(by_column=True),
    ],
    ids=range(20),
)
def test_every_layout_reads_the_same(read, content):
    response = read(content)
    assert_array_equal(response.matrix, R)
    assert (response.bpm_names, response.corrector_names) == (BPMS, ("K#1", "K#2"))
    assert (response.plane, response.orbit_unit, response.kick_unit) == ("y", "m", "rad")


@pytest.mark.parametrize("mode", ["ascii", "binary"])
@pytest.mark.parametrize("named", [True, False])
def test_what_pysdds_writes_is_read(read, mode, named):
    matrix = np.random.default_rng(0).normal(size=(3, 2))
    columns = {"K1": matrix[:, 0], "K2": matrix[:, 1].astype("f4")}
    table = pd.DataFrame(({"BPMName": BPMS} if named else {}) | columns)
    pysdds.write(pysdds.SDDSFile.from_df([table], mode=mode), file := io.BytesIO())
    found = read(file.getvalue())
    assert found.bpm_names == (BPMS if named else ())
    rounding = 1e-7 if mode == "ascii" else 0
    assert_allclose(found.matrix, np.transpose([*columns.values()]), rtol=rounding)


@pytest.mark.parametrize("counts", [True, False])
def test_pages_are_planes_or_need_a_choice(read, counts):
    both = ascii_file(counts=counts, planes=("Vertical", "Horizontal"))
    assert_array_equal(read(both, plane="x").matrix, 2 * R)
    steps = ascii_file(counts=counts, planes=("Vertical",) * 3)
    with pytest.raises(InputError, match=r"3 pages.*--variable"):
        read(steps)
    assert_array_equal(read(steps, variable="3").matrix, 3 * R)


def test_a_huge_count_of_rows_is_damage_and_no_lack_of_memory(guarded, read):
    with pytest.raises(InputError, match="declares more rows than the file holds"):
        read(binary_file(rows=10**9))


@pytest.mark.parametrize("content", [binary_file(), ascii_file()[:-1]], ids=["binary", "ascii"])
def test_a_file_cut_anywhere_is_refused(read, content):
    for size in range(len(content)):
        with pytest.raises(InputError):
            read(content[:size])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"1.500000", b"1,500000", "'1,500000e.00' is not a number"),
        (b"-2.250000e+00", b"-2.250000e+00 1.0", "more or fewer values than there are columns"),
        (b"&array", b"&include filename=other &end\n&array", "includes another file"),
    ],
)
def test_a_broken_table_is_refused(read, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(ascii_file().replace(old, new))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("content", [ascii_file(), binary_file()], ids=["ascii", "binary"])
def test_a_micro_sign_is_kept(read, content, encoding):
    name = "µ2x".encode(encoding)[:3]  # As long as the name that it replaces.
    found = read(content.replace(b"m/rad", "µm/A".encode(encoding)).replace(b"P 2", name))
    assert (found.orbit_unit, found.bpm_names[1]) == ("µm", name.decode(encoding))


def elegant(title="vertical-plane orbit", unit="m/rad"):
    """Binary, and with its plane only in the description."""
    title += " fixed path-length response matrix for beamline RING of lattice horizontal.lte"
    content = binary_file().replace(b"CorrectionPlane", b"Stage").replace(b"m/rad", unit.encode())
    return content.replace(b"made up, for a test &end", title.encode()).replace(
        f"units={unit},".encode(), f'units="{unit}",'.encode()
    )


@pytest.mark.parametrize(
    ("unit", "parts"), [("m/rad", ("m", "rad")), ("1/T", ("m", "T m")), ("m/K0L", ("m", "K0L"))]
)
def test_elegants_units_are_spelled_out(read, unit, parts):
    response = read(elegant(unit=unit))
    assert (response.plane, response.orbit_unit, response.kick_unit) == ("y", *parts)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (elegant("horizontal-plane orbit", "m/K0L"), "opposite"),
        (elegant("vertical-plane trajectory"), "one pass"),
        (elegant(unit="counts/A"), "unit counts is unknown"),
    ],
    ids=range(3),
)
def test_what_may_surprise_gets_a_note(read, content, note):
    assert note in " ".join(read(content).notes)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        *((elegant(f"{way}-plane orbit"), "coupling") for way in ("v->h", "h->v")),
        *((elegant(unit=unit), "slope") for unit in ("rad/rad", "rad/(T*m)", "rad/K0L", "rad")),
        (ascii_file(kind="Inverse"), "inverse"),
        (elegant("Pseudo-inverse of vertical-plane orbit"), "inverse"),
        (ascii_file().replace(b"CorrectionMatrixType", b"SVNVersion"), "but elegant's 'made up"),
    ],
    ids=range(9),
)
def test_elegants_other_matrices_are_refused(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content, plane="y")
