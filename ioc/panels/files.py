"""Writing a configuration's screens."""

from pathlib import Path

from ioc.config import Config
from ioc.panels.layout import screen
from ioc.panels.phoebus_bob import phoebus_bob
from ioc.panels.pydm_ui import pydm_ui
from symfb.errors import InputError
from symfb.files import check_output, writing


def write_panels(config: Config, folder: Path, stem: str) -> dict[str, Path]:
    """The files, by the program that opens each."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make this folder: {error.strerror}") from error
    paths = {"pydm": folder / f"{stem}.ui", "phoebus": folder / f"{stem}.bob"}
    for path in paths.values():
        check_output(path)
    made = screen(config)
    for path, write in zip(paths.values(), (pydm_ui, phoebus_bob), strict=True):
        with writing(path) as file:
            file.write(write(made))
    return paths
