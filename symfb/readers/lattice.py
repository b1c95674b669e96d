"""An Accelerator Toolbox lattice as a ring of pyAT, from a MAT file, pyAT's JSON or Python.

pyAT's own loaders are not used: they pass text to `eval`, and import what a file names. It gets
only the elements' attributes, as plain values. It is an optional library, and is imported late.
"""

import io
import math
import pkgutil
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from difflib import get_close_matches
from typing import Any

import numpy as np

from symfb.errors import InputError
from symfb.readers import names
from symfb.readers.containers import MOST_VALUES, Deferred, Struct
from symfb.readers.options import Options
from symfb.response import Response

CONVERT = 'if you trust it, convert it with pyAT: at.load_lattice(FILE).save("ring.mat")'

_MOST_STEPS = 10_000
_ANY_ENERGY = 1e9  # Without radiation or a cavity, the energy has no effect.
_READS_POLYNOMIALS = re.compile("MPole|Exact(?!Drift)|OldRad")
_SUCCESSORS = {
    "QuadMPoleFringePass": "StrMPoleSymplectic4Pass",
    "QuadMPoleFringeRadPass": "StrMPoleSymplectic4RadPass",
    "ThinCorrectorPass": "CorrectorPass",
}


def from_object(ring: Any, options: Options) -> list[Response]:
    """Return the responses of an `at.Lattice`, which is left as it was."""
    if not hasattr(ring, "periodicity"):
        raise InputError(f"must be a file or an at.Lattice, not {type(ring).__name__}")
    with _using_pyat(options):
        return _responses(ring.deepcopy(), ring.periodicity, [], options)


def from_json(document: dict[str, Any], options: Options) -> list[Response]:
    """Return the responses of a lattice that pyAT saved as JSON."""
    elements = document["elements"] if isinstance(document["elements"], list) else []
    if not elements or not all(isinstance(one, dict) and "FamName" in one for one in elements):
        raise InputError(f"has elements, but not as pyAT saves them. For an Xsuite line, {CONVERT}")
    properties = document.get("properties") or {}
    ring = {"Energy": properties.get("energy"), "Periodicity": properties.get("periodicity")}
    return from_records([{"Class": "RingParam", **ring}, *elements], options)


def from_records(stored: list[Struct], options: Options) -> list[Response]:
    """Return the responses of a lattice, from the attributes of each of its elements."""
    with _using_pyat(options) as at:
        records = list(map(_plain, stored))
        notes = _renew_methods(at, records) + _drop_stale_strengths(records)
        energy = next((one["Energy"] for one in records if one.get("Energy", 0) > 0), None)
        elements = []
        periods = None
        for record in records:
            if "Periodicity" in record or record.get("Class") == "RingParam":
                periods = record.get("Periodicity")
            else:
                elements.append(_element(at, record, energy))
        ring = at.Lattice(elements, energy=energy or _ANY_ENERGY, periodicity=1)
        return _responses(ring, periods, notes, options)


@contextmanager
def _using_pyat(options: Options) -> Iterator[Any]:
    """Yield pyAT, silenced: it prints and warns about much that has no bearing on an orbit."""
    options.allow_only("a lattice", "variable", "lattice_bpms", "lattice_correctors")
    with redirect_stdout(io.StringIO()), warnings.catch_warnings(record=True):
        warnings.simplefilter("ignore")
        try:
            import at
        except ModuleNotFoundError as error:
            raise InputError(
                "is a lattice, and its response needs pyAT: pip install accelerator-toolbox"
            ) from error
        try:
            yield at
        except (InputError, MemoryError):
            raise
        except Exception as error:  # The file was read whole, so it is not damaged.
            raise InputError(f"pyAT cannot use the lattice: {error}") from error


def _responses(
    ring: Any, periods: int | None, notes: list[str], options: Options
) -> list[Response]:
    """Repeat a single period to make the whole ring, and return its responses."""
    from symfb.readers import lattice_response

    turns = lattice_response.bending_turns(ring)
    is_period = turns > 1e-3 and math.isclose(round(1 / turns) * turns, 1, abs_tol=1e-3)
    periods = round(1 / turns) if is_period and (not periods or turns > 0.9) else int(periods or 1)
    if not 0 < periods * len(ring) <= MOST_VALUES:
        raise InputError(f"declares {periods} periods of {len(ring)} elements")
    ring.periodicity = periods
    whole = ring.repeat(periods) if periods > 1 else ring
    compute = lattice_response.dispersions if options.dispersion else lattice_response.responses
    return compute(whole, notes, options)


def _plain(record: Struct) -> Struct:
    plain: Struct = {"FamName": ""}
    for name, value in record.items():
        if isinstance(value, Deferred):
            value = value.read()
        if isinstance(value, np.ndarray):
            if value.dtype.kind in "fiu":  # MAT files store whole doubles as integers.
                value = value.astype(float, order="F")
            value = value.item() if value.size == 1 else value.squeeze()
        if value is not None:
            plain[name] = value
    return plain


def _renew_methods(at: Any, records: list[Struct]) -> list[str]:
    """pyAT imports whatever a pass method names, so each must be one of its own."""
    methods = {module.name for module in pkgutil.iter_modules(at.integrators.__path__)}
    renewed: dict[str, list[str]] = {}
    for record in records:
        method = record.get("PassMethod", "IdentityPass")
        if method in _SUCCESSORS:
            renewed.setdefault(method, []).append(record["FamName"])
            record["PassMethod"] = _SUCCESSORS[method]
            if "Fringe" in method:
                model = 2 if {"fringeIntM0", "fringeIntP0"} <= record.keys() else 1
                record.update(FringeQuadEntrance=model, FringeQuadExit=model)
        elif method not in methods:
            near = get_close_matches(str(method), sorted(methods), n=3)
            raise InputError(
                f"{record['FamName']} has the unknown method {method}: set its PassMethod to one "
                f"that pyAT has{', such as ' if near else ''}{', '.join(near)}"
            )
    return [
        f"pyAT has no {old}, so {_SUCCESSORS[old]} was used for {names.counted(families)}."
        for old, families in renewed.items()
    ]


def _drop_stale_strengths(records: list[Struct]) -> list[str]:
    """MATLAB keeps K beside PolynomB, and lets them differ. pyAT tracks with PolynomB."""
    stale = []
    for record in records:
        polynomial = np.ravel(record.get("PolynomB", ()))
        for name, order in (("K", 1), ("H", 2)):
            if order < len(polynomial) and record.get(name, 0) not in (0, polynomial[order]):
                del record[name]
                stale.append(record["FamName"])
    return [f"Took PolynomB where K or H differs from it: {names.counted(stale)}."] if stale else []


def _element(at: Any, record: Struct, energy: float | None) -> Any:
    name = record["FamName"]
    if issubclass(at.load.utils.find_class(dict(record), quiet=True), at.RFCavity):
        if energy or record.get("PassMethod") in ("IdentityPass", "DriftPass"):
            record.setdefault("Energy", energy or _ANY_ENERGY)
        for key in ("Voltage", "Frequency", "HarmNumber", "Energy"):
            if key not in record:
                raise InputError(f"the cavity {name} has no {key}")
    try:
        element = at.load.utils.element_from_dict(record, check=False, quiet=True)
    except (at.AtError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"pyAT cannot use the lattice's element {name}: {error}") from error
    if _READS_POLYNOMIALS.search(element.PassMethod):  # pyAT's C code trusts these sizes.
        terms = min(np.size(getattr(element, key, 0)) for key in ("PolynomA", "PolynomB"))
        if not 0 <= getattr(element, "MaxOrder", 0) < max(1, terms):
            raise InputError(f"{name} has an impossible MaxOrder for its {terms} multipoles")
    if not 0 <= getattr(element, "NumIntSteps", 0) <= _MOST_STEPS:
        raise InputError(f"{name} has a NumIntSteps outside 0 to {_MOST_STEPS}")
    return element
