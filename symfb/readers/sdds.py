"""SDDS tables with a row for each BPM and a column for each corrector, as elegant writes them."""

from collections import Counter
from dataclasses import replace
from itertools import islice
from typing import BinaryIO

from symfb.checks import PLANES
from symfb.errors import InputError
from symfb.readers import editing, names
from symfb.readers.options import Options
from symfb.readers.sdds_header import Header, read_header
from symfb.readers.sdds_pages import Page, is_numeric, pages
from symfb.response import Response

_MOST_PAGES = 1000


def responses(file: BinaryIO, options: Options) -> list[Response]:
    options.allow_only("SDDS", "variable", "transpose")
    header = read_header(file)
    found = list(islice(pages(file, header), _MOST_PAGES + 1))
    if not found:
        raise ValueError("it has no page of data")
    if len(found) > _MOST_PAGES:
        raise InputError(f"has more than {_MOST_PAGES} pages: keep one with sddsconvert")
    if options.variable is not None:
        numbered = {str(index + 1): page for index, page in enumerate(found)}
        wanted = [name.strip() for name in options.variable.split(",")]
        if not numbered.keys() >= set(wanted):
            raise InputError(f"--variable must be a page, from 1 to {len(found)}")
        found = [numbered[name] for name in wanted]
    result = [_response(header, page, options) for page in found]
    if options.variable is not None and len(result) == 2:
        return [replace(one, plane=plane) for one, plane in zip(result, PLANES, strict=True)]
    if len(result) > 1 and sorted(one.plane or "" for one in result) != list(PLANES):
        raise InputError(f"has {len(result)} pages: choose with --variable 1, or 1,2 for x and y")
    return result


def _response(header: Header, page: Page, options: Options) -> Response:
    if page.parameters.get("CorrectionMatrixType", "").lower() == "inverse":
        raise InputError("holds the inverse of a response matrix: give the response itself")
    columns = [column for column in header.columns if is_numeric(column)]
    units = Counter(column.get("units", "") for column in columns if column["name"] != "s")
    orbit_unit, _, kick_unit = units.most_common(1)[0][0].partition("/")
    stated = [value for name, value in page.parameters.items() if name.lower().endswith("plane")]
    plane = names.plane_of(" ".join(stated)) or names.plane_in_title(header.description)
    table = Response(
        page.numbers,
        plane=plane,
        orbit_unit=orbit_unit,
        kick_unit=kick_unit,
        bpm_names=tuple(page.texts.get("BPMName") or next(iter(page.texts.values()), ())),
        corrector_names=tuple(column["name"] for column in columns),
    )
    if len(units) > 1:
        table = editing.noted(table, f"The columns differ in units: {names.listing(units)}.")
    return editing.from_table(table, options)
