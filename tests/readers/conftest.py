import warnings

import pytest

from symfb.readers import formats


@pytest.fixture
def at():
    with warnings.catch_warnings(action="ignore"):
        yield pytest.importorskip("at", reason="the `at` extra is not installed")


@pytest.fixture
def guarded():
    """A test that asks for this reads HDF5, MAT and SDDS in their own process, as users do."""


@pytest.fixture(autouse=True)
def _unguarded(request, monkeypatch):
    """The others save the half second that it takes to start."""

    def responses(kind, file, options):
        return formats.searched(kind, formats.parsed(kind, file), options)

    if "guarded" not in request.fixturenames:
        monkeypatch.setattr(formats, "read_in_child", responses)
