"""The IOC's TOML configuration. docs/reference/configuration.md lists its keys."""

from typing import TYPE_CHECKING

from symfb.lazy import lazy_exports

__all__ = ["CLOCKS", "FRAMES_PER_CYCLE", "VERSION", "Config", "PlaneConfig", "load_config"]

VERSION = 1
CLOCKS = ("ring", "own")
FRAMES_PER_CYCLE = 25  # at a first design's bandwidth, unless one is given

if TYPE_CHECKING:
    from ioc.config.load import Config, PlaneConfig, load_config
else:
    __getattr__, __dir__ = lazy_exports(
        __name__, Config="load", PlaneConfig="load", load_config="load"
    )
