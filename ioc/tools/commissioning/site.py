"""The options of `symfb config new` for the site's signals, the RF, the server and datagrams."""

import argparse
from typing import NamedTuple

from symfb import checks
from symfb.errors import InputError, SettingError

_NEEDS = {
    **dict.fromkeys(("rf_readback_pv", "rf_unit", "rf_hz"), "rf_pv"),
    "rf_pv": "rf_hz",
    **dict.fromkeys(("kick_udp", "frame_format", "frame_source"), "frame_udp"),
}


class Site(NamedTuple):
    """The values of those options. By default, none is given."""

    permit_pv: list[str] | None = None
    pause_pv: list[str] | None = None
    resume: bool = False
    server: str | None = None
    access_file: str | None = None
    rf_pv: str | None = None
    rf_readback_pv: str | None = None
    rf_unit: str | None = None
    rf_hz: float | None = None
    frame_udp: str | None = None
    kick_udp: str | None = None
    frame_format: str | None = None
    frame_source: str | None = None


def add_site_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the site").add_argument
    add("--permit-pv", action="append", metavar="PV", help="the loops run only while it is not 0")
    add("--pause-pv", action="append", metavar="PV", help="the loops are held while it is not 0")
    add("--resume", action="store_true", help="close again after a restart or a refill")
    add("--server", choices=("caproto", "softioc"), help="default: caproto")
    add("--access-file", metavar="FILE", help="who may write; it needs --server softioc")
    add = parser.add_argument_group("the RF, for the horizontal plane").add_argument
    add("--rf-pv", metavar="PV", help="the frequency's setpoint")
    add("--rf-readback-pv", metavar="PV")
    add("--rf-unit", choices=("Hz", "kHz", "MHz"), help="of those PVs (default: Hz)")
    add("--rf-hz", type=float, metavar="N", help="the setpoint's usual value, in hertz")
    add = parser.add_argument_group(
        "datagrams; with both planes, y takes the next ports"
    ).add_argument
    add("--frame-udp", metavar="HOST:PORT", help="where the IOC listens for frames")
    add("--kick-udp", metavar="HOST:PORT", help="where it sends the kicks")
    add("--frame-format", choices=("plain", "libera", "libera+"), help="default: plain")
    add("--frame-source", metavar="HOST", help="who sends the frames (default: that of --kick-udp)")


def checked_site(arguments: argparse.Namespace) -> Site:
    """Return the options, or refuse one that is wrong or lacks another."""
    site = Site(*(getattr(arguments, name) for name in Site._fields))
    for name, needed in _NEEDS.items():
        if getattr(site, name) is not None and getattr(site, needed) is None:
            raise SettingError(name, f"needs --{needed.replace('_', '-')}")
    if site.access_file and site.server != "softioc":
        raise SettingError("access_file", "needs --server softioc")
    for name in ("permit_pv", "pause_pv", "rf_pv", "rf_readback_pv"):
        given = getattr(site, name)
        for pv in [given] if isinstance(given, str) else given or ():
            checks.pv_name(name, pv, field=True)
    if site.rf_hz is not None:
        checks.finite("rf_hz", site.rf_hz)
    if site.frame_udp and (arguments.bpm_pv or arguments.clock == "own"):
        raise InputError("--frame-udp excludes --bpm-pv and --clock own")
    if site.kick_udp and arguments.corrector_pv:
        raise InputError("--kick-udp excludes --corrector-pv")
    return site
