"""The PVs of lattice modes, of designs from files, and of devices that have recovered."""

from dataclasses import replace

from ioc.config import PlaneConfig
from ioc.pvs.declaration import Pv, asking, command


def has_modes(config: PlaneConfig) -> bool:
    return len(config.lattice_modes) > 1


MODE = Pv(
    "Mode-Sel",
    "Lattice mode of both planes",
    "enum",
    lambda p: p.modes.name,
    write=lambda controls, name: controls.select_mode(name),
    states_of=lambda config: tuple(config.lattice_modes),
    moves=True,
    note="One of the [configuration's modes](../recipes/new-mode.md), with its own design, "
    "reference and settings. Refused while either loop is closed.",
)
MODE_IN_FORCE = replace(
    MODE,
    name="Mode-Sts",
    description="Lattice mode in force",
    write=None,
    moves=False,
    note="",
)
PICKED_MODE = replace(
    MODE_IN_FORCE,
    name="ModeDraft-Sel",
    description="Lattice mode to change to",
    value=lambda p: p.modes.picked or p.modes.name,
    write=lambda controls, name: controls.pick_mode(name),
    note="For the screen, whose menus cannot ask first.",
)
APPLY_MODE = command(
    "ModeApply-Cmd",
    "Change to that mode",
    "Change mode",
    lambda controls: controls.select_mode(controls.plane.modes.picked or controls.plane.modes.name),
    moves=True,
    question=asking(
        "Mode",
        "Change the design, the reference and the settings of both planes?",
        lambda p: f"from the mode {p.modes.name} to {p.modes.picked or p.modes.name}",
    ),
)
CANDIDATE_FILE = Pv(
    "CandFile-SP",
    "A design that was tuned offline",
    "string",
    lambda p: p.candidate_file,
    write=lambda controls, name: controls.plane.name_candidate(name),
    note="Its path from the configuration's folder, of up to 39 characters.",
)
LOAD_CANDIDATE = command(
    "CandLoad-Cmd",
    "Make that file the candidate",
    "Load",
    lambda controls: controls.plane.load_candidate(),
    note="Its devices are matched by name, and those that are disabled stay so.",
)
ENABLE_RECOVERED = command(
    "EnableRecovered-Cmd",
    "Enable all devices that work again",
    "Enable recovered",
    lambda controls: controls.enable_recovered(),
    moves=True,
    question="Steer with all the failed devices that work again?",
    note="Those that were faulty when they were disabled, and are sound now. `Message-Mon` names "
    "any that stay out.",
)
