"""Operator screens: one layout, written for PyDM and for Phoebus."""
