"""The IOC's TOML configuration. docs/configuration.md lists its keys."""

from typing import TYPE_CHECKING

from symfb.lazy import lazy_exports

__all__ = ["VERSION", "Config", "PlaneConfig", "load_config"]

VERSION = 1

if TYPE_CHECKING:
    from ioc.config.load import Config, PlaneConfig, load_config
else:
    __getattr__, __dir__ = lazy_exports(
        __name__, Config="load", PlaneConfig="load", load_config="load"
    )
