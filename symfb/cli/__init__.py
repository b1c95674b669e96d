"""The `symfb` command, and the engine's own subcommands.

A subcommand is a module that `setup.cfg` names in the entry points `symfb.commands`, so that this
package need not import the other three. The module's docstring is its summary, and it has
`EXAMPLE`, `add_arguments(parser)` and `run(arguments)`. It imports anything heavy inside `run`, so
that `--help` is instant.
"""
