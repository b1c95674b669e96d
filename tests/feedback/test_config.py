import shutil
from pathlib import Path

import pytest

from ioc.clock import Clock
from ioc.config import load_config
from ioc.pvs import PVS
from symfb import InputError

SAMPLES = Path(__file__).parents[1] / "samples"
TEXT = (SAMPLES / "config-v1.toml").read_text()


@pytest.fixture
def path(tmp_path):
    shutil.copy(SAMPLES / "design-v1.npz", tmp_path)
    return tmp_path / "c.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_the_sample_of_format_1_opens_however_it_was_saved(path, encoding, newline):
    path.write_text(f"# in µrad\n{TEXT}", encoding, newline=newline)
    config = load_config(path)
    assert (list(config.planes), config.planes["y"].mode.clock) == (["y"], Clock())
    plane = config.planes["y"]
    assert (plane.prefix, plane.wiring.names) == ("FOFB:Y:", ("RING:Y:Frame-Mon", "RING:Y:Kick-SP"))
    limits = plane.limits
    assert (limits.kick, limits.reference, limits.bandwidth_hz) == (2.5, 1.0, 400)
    assert (config.state, plane.design.loop.delay) == (path.with_name("c-state"), 3)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("max_kick", "max_kik", r"\[y\]: unknown key 'max_kik': did you mean max_kick"),
        ("[link]", "[ring]", "unknown key 'ring'"),
        ("max_kick = 2.5", "", "max_kick is missing"),
        ("2.5", "-1", "max_kick must be above 0"),
        ("2.5", "nan", "max_kick must be finite"),
        ("2.5", '"2.5"', "max_kick must be a number"),
        ("2.5", "2,5", "not valid TOML.*line 13"),
        ("= false", '= "no"', "lock_step must be true or false"),
        ("delay = 3", "delay = 2", "delay 3, but .* tune it again with .* --delay 2"),
        ("10000", "500", "design is for 10000 Hz"),
        ("[y]", "[x]", "design is for the y plane"),
        ("[y]", "[[y]]", "must be a section"),
        ("design-v1", "absent", "absent.npz: cannot read"),
        ('"design-v1.npz"', "3", "design must be a file name"),
        ("FOFB:Y:", "FOFB Y", "prefix must be"),
        ("Kick-SP", "Frame-Mon", "same PV"),
        ("= 400", "= 100", "below the design's 200 Hz"),
        (
            "kick_pv =",
            "corrector_pvs =",
            "corrector_pvs must be a list of PVs, in the matrix's order",
        ),
        ('kick_pv = "RING:Y:Kick-SP"', 'corrector_pvs = ["A"]', r"must list \d+ PVs.*not 1"),
        ("max_kick", 'orbit_pv = "A"\nmax_kick', "frame_pv and orbit_pv exclude each other"),
        ("max_kick", 'kick_unit = "furlong"\nmax_kick', "cannot be converted.*add kick_scale"),
        ("max_kick", "kick_scale = 0\nmax_kick", "kick_scale cannot be 0"),
        ("max_kick", "growth_factor = 1\nmax_kick", "growth_factor must be above 1"),
        ("[y]", "[beam]\nmin_current = 1\n[y]", "current_pv is missing"),
        ("version = 1", "version = 2\nnew_key = 1", "has version 2"),
        ("max_kick", "max_step = [1, -2]\nmax_kick", "max_step must be above 0, not -2"),
        ("max_kick", "hold_seconds = 1e4\nmax_kick", "hold_seconds must be at most 3600"),
        ("delay = 3", "delay = -0.5", r"\[link\]: delay must be .*not -0.5"),
        ("= 400", "= 400\n[y.rf]\nunit = 'GHz'", r"\[y\]: \[rf\]: unit must be one of Hz"),
        (TEXT[TEXT.index("[y]") :], "", "neither"),
    ],
)
def test_a_wrong_configuration_names_its_cause(path, old, new, cause):
    path.write_text(TEXT.replace(old, new))
    with pytest.raises(InputError, match=f"c.toml: .*{cause}"):
        load_config(path)


def test_optional_keys_have_safe_defaults_and_a_pv_may_name_a_field(path):
    path.write_text(TEXT.partition("max_reference")[0].replace("Kick-SP", "Kick-SP.VAL"))
    plane = load_config(path).planes["y"]
    assert (plane.limits.reference, plane.limits.bandwidth_hz) == (10, 2500)
    assert plane.wiring.drives[0].setpoints.names == ("RING:Y:Kick-SP.VAL",)


def test_descriptions_fit_their_field():
    assert max(len(pv.description) for pv in PVS.values()) <= 39


def test_a_whole_number_may_be_written_as_a_float(path):
    path.write_text(TEXT.replace("delay = 3", "delay = 3.0") + "stuck_frames = 1e3\n")
    assert load_config(path).planes["y"].limits.stuck_frames == 1000
