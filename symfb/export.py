"""A design's equivalent dense gain, for other programs."""

from collections.abc import Callable
from dataclasses import asdict
from typing import BinaryIO

import numpy as np

from symfb import checks
from symfb.design import Design
from symfb.files import PathLike, writing
from symfb.filters import Section
from symfb.loop import Loop
from symfb.stage import Stage


def export_gain(design: Design, path: PathLike, file_format: str) -> None:
    """Write K, correctors × BPMs, in the response's order and units. No digit is lost.

    Args:
        design: The design. With stages, each one's K stands below that of the faster one.
        path: The file.
        file_format: `npy`, `csv`, or `mat`, which also holds the filters and the devices' names.
    """
    write = _WRITERS[checks.one_of("format", file_format, tuple(_WRITERS))]
    with writing(path) as file:
        write(design, file)


def _write_npy(design: Design, file: BinaryIO) -> None:
    np.save(file, design.actuators.gain_matrix(), allow_pickle=False)


def _write_csv(design: Design, file: BinaryIO) -> None:
    np.savetxt(file, design.actuators.gain_matrix(), fmt="%.17g", delimiter=",")


def _write_mat(design: Design, file: BinaryIO) -> None:
    from scipy.io import savemat

    names = {
        field: np.array(listed, object)
        for field in ("bpm_names", "corrector_names")
        if (listed := getattr(design.actuators.response, field))
    }
    stages = {"stages": _stages(design)} if design.stages[1:] else {}
    first = {"loop": _loop(design.loop), **_equaliser(design.stages[0])}
    savemat(file, {"K": design.actuators.gain_matrix(), **first, **names, **stages})


def _stages(design: Design) -> dict[str, object]:
    actuators = design.actuators
    return {
        name: {
            "rows": np.arange(span.start, span.stop) + 1.0,
            "loop": _loop(stage.loop),
            **({"effect": stage.effect.matrix()} if stage.effect else {}),
            **_equaliser(stage),
            "R": stage.response.matrix,
        }
        for name, span, stage in zip(
            actuators.stage_names, actuators.spans, design.stages, strict=True
        )
    }


def _equaliser(stage: Stage) -> dict[str, object]:
    """Each of the sections' numbers as a matrix of sections × correctors, and the padding."""
    if not stage.equaliser:
        return {}
    sections = stage.equaliser.sections
    numbers = {name: np.array([getattr(one, name) for one in sections]) for name in Section._fields}
    return {"equaliser": numbers | {"padding": stage.equaliser.padding.astype(float)}}


def _loop(loop: Loop) -> dict[str, object]:
    # MATLAB rounds any arithmetic that touches an integer class, so the delay is a double too.
    return {name: np.array(value, float) for name, value in asdict(loop).items()}


_WRITERS: dict[str, Callable[[Design, BinaryIO], None]] = {
    "npy": _write_npy,
    "csv": _write_csv,
    "mat": _write_mat,
}
