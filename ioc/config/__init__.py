"""The IOC's TOML configuration. docs/reference/configuration.md lists its keys."""

from ioc.config.load import Config, PlaneConfig, load_config

__all__ = ["Config", "PlaneConfig", "load_config"]
