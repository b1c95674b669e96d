"""Structural symmetries: the projection onto one, its transform, and its block structure."""

from symfb.symmetry.action import Action, Family, Mode
from symfb.symmetry.group import Block, Symmetry
from symfb.symmetry.kinds import (
    block_circulant,
    centrosymmetric,
    no_symmetry,
    parse_symmetry,
    permutation,
)

__all__ = [
    "Action",
    "Block",
    "Family",
    "Mode",
    "Symmetry",
    "block_circulant",
    "centrosymmetric",
    "no_symmetry",
    "parse_symmetry",
    "permutation",
]
