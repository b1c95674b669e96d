"""Serve a simulated ring over Channel Access.

Each plane has the waveforms Frame-Mon, a counter and then the BPMs, and Kick-SP, and PVs that make
faults. A fast array adds FastKick-SP, and a dispersion Rf-SP. The embedded ring has both. With
--frames-to and --kicks-at, frames and kicks are datagrams, for 10 kHz and more. It
stays on loopback unless --site-network is given.
"""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from sim_ioc.settings import ALL, FORMATS, DatagramSettings, RingSettings, address, stages
from symfb import checks
from symfb.cli.flags import add_number
from symfb.cli.reading import add_reading_arguments, print_notes, reading_options
from symfb.errors import InputError, SettingError
from symfb.hosting import network
from symfb.hosting.network import require_free
from symfb.hosting.process import add_process_arguments, set_up_process

if TYPE_CHECKING:
    from sim_ioc.ring import Ring

EXAMPLE = "symfb sim --matrix ring.mat --sample-hz 200 --delay 1"

_PORT = 5066
_PRIORITY = 50
_SETTINGS = {
    "sample_hz": "frames per second",
    "actuator_hz": "the correctors' corner frequency",
    "delay": "frames of delay, whole or not; 0 if a kick shows in the very next frame",
    "static_mm": "rms static orbit error",
    "drift_mm": "rms drift",
    "vibration_mm": "rms of all vibration together: ground, girders, booster, water and mains",
    "noise_mm": "rms BPM noise",
    "static_kicks_mm": "rms orbit that the correctors hold back at the start; gives them limits",
    "injection_hz": "how often InjectionKick-SP shakes the beam",
    "seed": "the same seed gives the same disturbances",
    "bpm_offsets_mm": "rms static offset of the BPMs' readings",
    "rf_hz": "the RF frequency at the start",
    "circumference_m": "the circumference at the start",
    "circumference_drift_um": "the amplitude of the circumference's tide",
    "tide_seconds": "that tide's period",
}
_LIKE_THE_MAIN_ARRAY = {
    "fast_actuator_hz": "the fast correctors' corner frequency (default: --actuator-hz)",
    "fast_delay": "their frames of delay (default: --delay)",
    "rf_actuator_hz": "the RF's corner frequency (default: --actuator-hz)",
    "rf_delay": "its frames of delay (default: --delay)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--matrix", metavar="FILE", help="the true response (default: the embedded ring)")
    add("--fast", metavar="FILE", help="the response of a second, fast array on the same BPMs")
    add("--rf", metavar="FILE|column", help="the dispersion, or the matrix's own RF column")
    add(
        "--design",
        action="append",
        metavar="FILE",
        help="simulate a design's own matrices, rate and correctors' dynamics; once for each plane",
    )
    add("--prefix", default="RING:", help="default: %(default)s")
    add("--port", type=int, help=f"default: EPICS_CA_SERVER_PORT, or {_PORT}")
    add("--lock-step", action="store_true", help="make a frame for each write to Kick-SP, only")
    add("--lock-step-on", choices=("slow", "fast"), help="lock step, on Kick-SP or FastKick-SP")
    add("--site-network", action="store_true", help="leave loopback, and obey the EPICS variables")
    for name, text in _SETTINGS.items():
        add_number(add, name, getattr(RingSettings, name), text)
    for name, text in _LIKE_THE_MAIN_ARRAY.items():
        add(f"--{name.replace('_', '-')}", type=float, metavar="N", help=text)
    add = parser.add_argument_group("datagrams").add_argument
    add("--frames-to", metavar="HOST:PORT", help="where x's frames go; y's go to the next port")
    add("--kicks-at", metavar="HOST:PORT", help="where x's kicks come in; y's at the next port")
    add(
        "--stages",
        nargs="?",
        const=ALL,
        metavar="fast,slow,rf",
        help="carry all arrays' setpoints, or those named (default: the main array's, slow)",
    )
    add("--frame-format", choices=FORMATS, help="default: plain")
    add("--priority", type=int, metavar="N", help=f"real-time, or 0 (default: {_PRIORITY})")
    add("--cpu", type=int, metavar="N", help="the core that makes the frames (default: any)")
    add("--busy-wait", action="store_true", default=None, help="never sleep between frames")
    add_process_arguments(parser)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    set_up_process(arguments)
    names = *_SETTINGS, *_LIKE_THE_MAIN_ARRAY
    settings = RingSettings(**{name: getattr(arguments, name) for name in names})
    checks.pv_name("prefix", arguments.prefix)
    datagrams = _datagram_settings(arguments)
    port = network.server_port(_PORT) if arguments.port is None else arguments.port
    require_free(port)
    if not arguments.site_network:
        network.overwrite_epics_settings(
            network.loopback_settings(port, [port]),
            keep=("EPICS_CA_REPEATER_PORT", "EPICS_CAS_BEACON_PORT"),
        )
    network.prepare_server()

    import asyncio

    from sim_ioc.datagrams import Sender
    from sim_ioc.server import event_loop, serve_channels, serve_datagrams

    rings = (_rings_of_designs if arguments.design else _rings)(arguments, settings)
    lock_step = arguments.lock_step_on or ("slow" if arguments.lock_step else None)
    if lock_step == "fast" and not any(ring.fast for ring in rings.values()):
        raise SettingError("lock_step_on", "fast needs a fast array: give --fast")
    with asyncio.Runner(loop_factory=event_loop) as runner:
        if datagrams:
            runner.run(serve_datagrams(Sender(rings, datagrams), arguments.prefix, port))
        else:
            runner.run(serve_channels(rings, arguments.prefix, port, lock_step=lock_step))


def _datagram_settings(arguments: argparse.Namespace) -> DatagramSettings | None:
    options = "frames_to", "kicks_at", "stages", "frame_format", "priority", "cpu", "busy_wait"
    given = [name for name in options if getattr(arguments, name) is not None]
    if not given:
        return None
    if lacking := [f"--{name.replace('_', '-')}" for name in options[:2] if name not in given]:
        raise SettingError(given[0], f"needs {' and '.join(lacking)}")
    if arguments.lock_step or arguments.lock_step_on:
        raise SettingError("frames_to", "runs the ring on its own clock, and not in lock step")
    frames_to, kicks_at = (
        address(name, getattr(arguments, name), site_network=arguments.site_network)
        for name in options[:2]
    )
    if frames_to[0] == kicks_at[0] and abs(frames_to[1] - kicks_at[1]) < 2:
        raise SettingError("kicks_at", "shares a port with --frames-to: y uses the next one up")
    priority = _PRIORITY if arguments.priority is None else arguments.priority
    return DatagramSettings(
        frames_to,
        kicks_at,
        stages("slow" if arguments.stages is None else arguments.stages),
        arguments.frame_format or "plain",
        checks.whole("priority", priority, 0, 99),
        None if arguments.cpu is None else checks.whole("cpu", arguments.cpu, 0, 2**16),
        bool(arguments.busy_wait),
    )


def _rings_of_designs(arguments: argparse.Namespace, settings: RingSettings) -> dict[str, "Ring"]:
    from sim_ioc.ring import Ring
    from symfb.design import Design

    for name in (
        "matrix",
        "fast",
        "rf",
        "sample_hz",
        "actuator_hz",
        "delay",
        *_LIKE_THE_MAIN_ARRAY,
    ):
        if getattr(arguments, name) != getattr(RingSettings, name, None):
            raise SettingError(name, "does not go with --design, which says that itself")
    rings: dict[str, Ring] = {}
    for path in arguments.design:
        design = Design.load(path)
        # A design that names no plane takes the first that is free.
        plane = design.response.plane or ("y" if "x" in rings else "x")
        if plane in rings:
            raise InputError(f"{path}: another design is for the {plane} plane too")
        rings[plane] = Ring.of(design, settings)
    if len({ring.settings.sample_hz for ring in rings.values()}) > 1:
        raise SettingError("design", "needs the same rate in both planes")
    return dict(sorted(rings.items()))


def _rings(arguments: argparse.Namespace, settings: RingSettings) -> dict[str, "Ring"]:
    from sim_ioc.ring import Ring
    from symfb.embedded import embedded_response
    from symfb.readers import load_dispersion, load_ring, own_dispersion

    main = load_ring(arguments.matrix, **reading_options(arguments))
    fast = load_ring(arguments.fast) if arguments.fast else {}
    if not arguments.matrix and not fast:
        fast = {plane: embedded_response(plane, array="fast") for plane in main}
    if fast and main.keys().isdisjoint(fast):
        raise InputError(f"{arguments.fast}: has no plane that the matrix has")
    read = [*main.values(), *fast.values()]
    if arguments.rf:
        if not (x := main.get("x")):
            raise SettingError("rf", "acts on the x plane, which the matrix lacks")
        found = own_dispersion(x) if arguments.rf == "column" else load_dispersion(arguments.rf, x)
        main["x"] = replace(x, rf=found.matrix[:, 0])
        read.append(found)
    if "y" in main:
        main["y"] = replace(main["y"], rf=None)
    rings = {plane: Ring(one, settings, fast.get(plane)) for plane, one in main.items()}
    print_notes(read)
    return rings
