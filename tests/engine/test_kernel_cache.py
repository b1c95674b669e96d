"""A second start compiles and plans nothing, and no state of the cache changes a kick."""

import os
import subprocess
import sys
from dataclasses import replace

import llvmlite
import numpy as np
import pytest
from llvmlite import binding
from numpy.testing import assert_allclose

import oracles
from rings import exact_design
from symfb import Controller, Loop, parse_symmetry
from symfb.kernel import cache
from symfb.kernel.llvm import step
from symfb.kernel.processor import this_processor

DESIGN = exact_design(parse_symmetry("bc:12", (36, 24)))

# Neither LLVM nor FFTW's planner is allowed to work here.
SECOND_START = """
import sys, numpy as np, pyfftw, symfb
from llvmlite import binding

del binding.TargetMachine.emit_object
plan = pyfftw.FFTW
pyfftw.FFTW = lambda *a, flags, **k: plan(*a, flags=(*flags, "FFTW_WISDOM_ONLY"), **k)
controller = symfb.Controller(symfb.Design.load(sys.argv[1]), kernel="fftw")
print(*controller.step(np.ones(36)))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SYMFB_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "kernels"


@pytest.fixture
def start(monkeypatch):
    """Makes a controller as a new process would, checks it, and says whether LLVM compiled."""
    emit, calls = binding.TargetMachine.emit_object, []
    monkeypatch.setattr(
        binding.TargetMachine, "emit_object", lambda *words: calls.append(1) or emit(*words)
    )

    def compiles(design=DESIGN, **options):
        step._compile.cache_clear()
        calls.clear()
        assert_first_kicks(design, Controller(design, **options).step(np.ones(36)))
        return bool(calls)

    return compiles


def assert_first_kicks(design, kicks):
    expected = oracles.kicks(design.gain_matrix(), design.loop, np.ones((1, 36)))[0]
    assert_allclose(kicks, expected, atol=1e-6)


def test_a_second_process_compiles_and_plans_nothing(folder, start, tmp_path):
    DESIGN.save(tmp_path / "d.npz")
    assert start(kernel="fftw")
    words = [sys.executable, "-c", SECOND_START, tmp_path / "d.npz"]
    assert_first_kicks(DESIGN, np.array(subprocess.check_output(words).split(), float))


def test_new_coefficients_and_settings_use_the_same_code(folder, start):
    assert start()
    assert not start(exact_design(DESIGN.symmetry, Loop(delay=7, bandwidth_hz=50), seed=5))
    assert start(precision="float32")


def test_code_for_another_processor_or_version_is_not_used(folder, start, monkeypatch):
    assert start()
    monkeypatch.setattr(llvmlite, "__version__", "0.0")
    assert start()
    generic = replace(this_processor(), name="generic")
    monkeypatch.setattr("symfb.controller.this_processor", lambda _: generic)
    assert start()


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry, _: b"",
        lambda entry, _: entry[:-9],
        lambda entry, _: entry[:200] + bytes([entry[200] ^ 1]) + entry[201:],
        lambda _, another: another,
    ],
)
def test_damaged_entries_are_made_again(folder, start, damage):
    start(kernel="fftw")
    entries = {path: path.read_bytes() for path in folder.iterdir()}
    contents = list(entries.values())
    for (path, entry), another in zip(entries.items(), contents[1:] + contents[:1], strict=True):
        path.write_bytes(damage(entry, another))
    assert [start(kernel="fftw"), start(kernel="fftw")] == [True, False]


def test_a_cache_that_cannot_be_written_only_costs_time(folder, start):
    folder.parent.write_text("a file")
    assert [start(kernel="fftw"), start(kernel="fftw")] == [True, True]
    folder.parent.unlink()
    start()
    (entry,) = folder.iterdir()
    entry.unlink()
    entry.mkdir()
    assert [start(), start()] == [True, True]


def test_a_folder_that_others_can_write_to_is_not_trusted(folder, start):
    start()
    folder.chmod(0o777)
    assert start()


def test_the_environment_places_the_cache_or_turns_it_off(tmp_path, monkeypatch, start):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("SYMFB_CACHE_DIR", "off")
    start()
    assert not any(tmp_path.iterdir())
    monkeypatch.delenv("SYMFB_CACHE_DIR")
    start()
    assert any((tmp_path / "symfb" / "kernels").iterdir())


def test_the_entry_used_longest_ago_makes_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_ENTRIES", 2)
    for key in "ab":
        cache.keep(key, key.encode())
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    cache.fetch("a")
    cache.keep("c", b"c")
    assert [cache.fetch(key) for key in "abc"] == [b"a", None, b"c"]
