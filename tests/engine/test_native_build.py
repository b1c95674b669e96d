"""Compiled source is cached by the contents of all that it imports."""

import ctypes
import logging
import sys

import pytest

from symfb.errors import RunError
from symfb.native.build import build

SOURCE = """
from little.layout import SIZE
from symfb.native.language import compiled

@compiled
def twice(value):
    return 2 * value

EXPORTS = {"answer": (lambda: twice(SIZE), "i8()")}
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "little"
    folder.mkdir()
    (folder / "__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    yield folder
    sys.modules.pop("little", None)


def answer():
    addresses = build("it", "little.source")
    return ctypes.CFUNCTYPE(ctypes.c_int64)(addresses("answer"))()


def test_a_constant_that_is_imported_by_way_of_another_module_is_in_the_key(package, caplog):
    caplog.set_level(logging.INFO)
    (package / "source.py").write_text(SOURCE)
    (package / "layout.py").write_text("from little.sizes import SIZE")
    (package / "sizes.py").write_text("SIZE = 3")
    assert answer() == 6
    (package / "unused.py").write_text("SIZE = 5")
    assert (answer(), len(caplog.records)) == (6, 1)
    (package / "sizes.py").write_text("SIZE = 4")
    assert answer() == 8


def test_a_cache_that_cannot_be_written_is_named(package, caplog, monkeypatch):
    (package / "source.py").write_text('EXPORTS = {"answer": (lambda: 6, "i8()")}')
    monkeypatch.setenv("SYMFB_CACHE_DIR", str(package / "source.py"))
    assert answer() == 6
    assert "each start compiles it again" in caplog.text
    assert f"Not a directory: '{package / 'source.py' / 'kernels'}'" in caplog.text


@pytest.mark.long
def test_source_that_needs_python_is_refused(package):
    (package / "source.py").write_text(
        'import numpy\nEXPORTS = {"answer": (lambda n: numpy.ones(n).sum(), "f8(i8)")}'
    )
    with pytest.raises(RunError, match="must stand alone"):
        answer()
