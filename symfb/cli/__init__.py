"""The `symfb` command, and the engine's own subcommands.

A subcommand is a module named by an entry point in the group `symfb.commands`. Its docstring is
its summary, and it has `EXAMPLE`, `add_arguments(parser)` and `run(arguments)`. It imports
anything heavy inside `run`, so that `--help` is instant.
"""
