"""Loops that run as machine code, with no Python in them.

Their source is ordinary-looking Python that keeps to `language`, and works on flat `memory`.
`build` has it compiled by Numba in a child process, the `compiler`, and caches the result. So a
running program may import such source for its records and constants, and never imports Numba.
"""
