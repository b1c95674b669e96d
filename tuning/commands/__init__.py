"""The subcommands of `symfb` that tuning owns."""
