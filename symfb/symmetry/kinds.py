"""The paper's symmetries, and their names on the command line."""

import math
import re

import numpy as np

from symfb.arrays import Indices
from symfb.errors import InputError, SettingError, about
from symfb.symmetry.action import Action, as_permutation
from symfb.symmetry.group import Symmetry
from symfb.symmetry.permutation_file import read_permutations

Shape = tuple[int, ...]


def no_symmetry(shape: Shape) -> Symmetry:
    """Every matrix: the symmetry of a dense gain."""
    return Symmetry("none", *(Action(np.arange(devices)) for devices in shape))


def centrosymmetric(shape: Shape) -> Symmetry:
    """The mirror: reversing the order of the BPMs and of the correctors changes nothing."""
    return Symmetry("cs", *(Action(np.arange(n), np.arange(n)[::-1]) for n in shape))


def block_circulant(cells: int, shape: Shape, *, mirror: bool = False) -> Symmetry:
    """Moving every device on by one cell changes nothing, nor, with `mirror`, does reversing."""
    name = f"{'bc-cs' if mirror else 'bc'}:{cells}"
    if cells < 1 or any(devices % cells for devices in shape):
        fitting = ", ".join(map(str, cell_counts(shape)))
        raise SettingError(
            "symmetry",
            f"{name} does not fit: {cells} cells do not divide {shape[0]} BPMs and {shape[1]} "
            f"correctors ({f'these do: {fitting}' if fitting else 'no count above 1 does'})",
        )
    actions = (
        Action(np.roll(np.arange(n), -(n // cells)), np.arange(n)[::-1] if mirror else None)
        for n in shape
    )
    return Symmetry(name, *actions)


def permutation(
    images: object, shape: Shape, *, corrector_images: object = None, name: str = "perm"
) -> Symmetry:
    """The paper's R (Π ⊗ I) = (Π ⊗ I) R, where Π takes block i to block `images[i]`.

    The correctors may have a permutation of their own.
    """
    sides = images, images if corrector_images is None else corrector_images
    return Symmetry(
        name,
        *(
            Action(_on_blocks(as_permutation(side), devices, what))
            for side, devices, what in zip(sides, shape, ("BPMs", "correctors"), strict=True)
        ),
    )


def parse_symmetry(text: str, shape: Shape) -> Symmetry:
    """`bc:N`, `cs`, `bc-cs:N`, `perm:FILE` or `none`, for a matrix of this shape."""
    if text == "none":
        return no_symmetry(shape)
    if text == "cs":
        return centrosymmetric(shape)
    if match := re.fullmatch(r"(bc|bc-cs):([0-9]{1,9})", text):
        return block_circulant(int(match[2]), shape, mirror=match[1] == "bc-cs")
    if path := text.startswith("perm:") and text.removeprefix("perm:"):
        lists = read_permutations(path)
        with about(path):
            return permutation(lists[0], shape, corrector_images=lists[-1], name=text)
    raise SettingError("symmetry", f"must be auto, bc:N, cs, bc-cs:N or perm:FILE, not {text!r}")


def cell_counts(shape: Shape) -> list[int]:
    """The cell counts above 1 that divide both sides of a matrix."""
    common = math.gcd(*shape)
    return [cells for cells in range(2, common + 1) if common % cells == 0]


def _on_blocks(images: Indices, devices: int, what: str) -> Indices:
    block, rest = divmod(devices, len(images))
    if rest:
        raise InputError(f"a permutation of {len(images)} blocks does not divide {devices} {what}")
    return np.add.outer(images * block, np.arange(block)).ravel()
