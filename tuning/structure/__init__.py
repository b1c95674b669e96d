"""Symmetry in real rings, whose devices may be missing, extra or out of order.

    matching ──► cells ──► arrangement ──► fit

`matching` finds relabellings that leave the matrix nearly unchanged, `cells` turns one into exact
cells with empty slots, and `fit` makes the symmetric part, the border and the low-rank rest.
"""
