"""What we override or use of our libraries beyond their manuals, as found in our own source.

Python says nothing when a library renames a method: the override is just no longer called.
"""

import ast
import asyncio
import inspect
import re
import socket
from configparser import ConfigParser
from functools import cache
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import caproto
import pytest
from caproto.asyncio import server
from caproto.server.common import Subscription, SubscriptionSpec
from packaging.requirements import Requirement

from ioc.pvs import PVS
from ioc.server.caproto_server import CaprotoServer
from ioc.server.records import Record
from sim_ioc import shortcuts
from sim_ioc.pvs import Signal
from symfb.hosting import serving

ROOT = Path(__file__).parents[1]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text()
    for package in ("symfb", "tuning", "ioc", "sim_ioc")
    for path in (ROOT / package).rglob("*.py")
}
# Each library's name for pip, and for Python.
BOUNDED = {"pyepics": "epics"} | {name: name for name in ("caproto", "llvmlite", "numba", "pyfftw")}


@cache
def source_of(library):
    folder = Path(import_module(library).__file__).parent
    files = (path for path in folder.rglob("*.py") if "tests" not in path.relative_to(folder).parts)
    return "\n".join(path.read_text() for path in files)


def modules_with(pattern):
    return [name for name, text in SOURCES.items() if re.search(pattern, text, re.MULTILINE)]


def importers_of(library):
    return modules_with(rf"^\s*(from|import) {library}\b")


def chains(source):
    """Each `a.b.c` and `super().b`, as its names and whether it is assigned to."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and re.fullmatch(
            r"(\w+|super\(\))(\.\w+)+", text := ast.unparse(node)
        ):
            yield text.split("."), isinstance(node.ctx, ast.Store)


def has(owner, names):
    """A value that is not set yet ends the chain."""
    if not names or owner is None:
        return True
    return hasattr(owner, names[0]) and has(getattr(owner, names[0]), names[1:])


def is_caprotos(cls):
    return cls.__module__.startswith("caproto")


@cache
def heirs():
    """Each class of ours that extends caproto, with the class of caproto's that it does."""
    context = serving.improved(server.Context)
    classes = [context, context.CircuitClass]
    for name in importers_of("caproto"):
        classes += [one for _, one in inspect.getmembers(import_module(name), inspect.isclass)]
    found = {}
    for cls in classes:
        if base := next(filter(is_caprotos, cls.__mro__), None):
            for own in (one for one in cls.__mro__ if one.__module__ in SOURCES):
                found[own] = next(filter(is_caprotos, own.__mro__), base)  # A mixin has none.
    return {own: base for own, base in found.items() if own not in (context, context.CircuitClass)}


@pytest.mark.parametrize("name", [*BOUNDED, "numpy"])
def test_the_version_has_an_upper_bound(name):
    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    wanted = map(Requirement, setup["options"]["install_requires"].strip().splitlines())
    (bounds,) = (one.specifier for one in wanted if one.name == name)
    assert {bound.operator for bound in bounds} == {">=", "<"}


@pytest.mark.parametrize("library", BOUNDED.values())
def test_all_that_we_reach_through_an_import_exists(library):
    """pyepics's `ca.libca.ca_array_put`, for one, which it looks up only when it is called."""
    import_module("epics.ca").use_initial_context()
    found = {}
    for module in importers_of(library):
        imported = {}
        for node in ast.walk(ast.parse(SOURCES[module])):
            if isinstance(node, ast.Import | ast.ImportFrom):
                start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for one in node.names:
                    if (start + one.name).partition(".")[0] == library:
                        imported[one.asname or one.name] = resolve_name(start + one.name)
        if "ca" in imported:
            imported["libca"] = imported["ca"].libca
        for (root, *names), assigned in chains(SOURCES[module]):
            if root in imported:
                # What we assign to is there afterwards, whether or not the library reads it.
                known = not assigned or names[-1] in source_of(library)
                found[module, root, *names] = known and has(imported[root], names)
    assert found
    assert [chain for chain, exists in found.items() if not exists] == []


def test_caproto_has_and_uses_each_name_that_we_override():
    """A member that caproto does not use must be new, and one that we use ourselves."""
    overrides, ours = [], "\n".join(SOURCES.values())
    for own, base in heirs().items():
        for name, member in vars(own).items():
            use = rf"\.(?<!super\(\)\.){name}\b"
            if name.startswith("__") or (re.search(use, ours) and not hasattr(base, name)):
                continue
            overrides.append(name)
            assert re.search(use, source_of("caproto")), (own, name)
            if inspect.isfunction(member) and hasattr(base, name):
                assert_can_stand_in(member, getattr(base, name))
    assert {"_send_buffers", "auth_write", "CircuitClass"} <= set(overrides)


def assert_can_stand_in(ours, theirs):
    assert inspect.iscoroutinefunction(ours) == inspect.iscoroutinefunction(theirs), ours
    parameters = inspect.signature(theirs).parameters.values()
    positional = [one for one in parameters if one.kind is one.POSITIONAL_OR_KEYWORD]
    by_name = {one.name: None for one in parameters if one.kind is one.KEYWORD_ONLY}
    inspect.signature(ours).bind(*positional, **by_name)


def test_caproto_has_all_that_our_classes_use_of_its_objects():
    """The objects are those of a server with one monitor, under the names that we give them."""

    def blank(kind):
        return kind._make(None for _ in kind._fields)

    async def missing():
        signal, pv = Signal(0.0), PVS["Rate-Mon"]
        value = CaprotoServer().add(Record("PV", pv, "ai", "DOUBLE", 1, {})).value
        value.owner.handler = None
        context = serving.improved(shortcuts.Context)({"PV": signal}, ["127.0.0.1"])
        near, far = socket.socketpair()
        reader, writer = await asyncio.open_connection(sock=near)
        far.close()
        writer.close()
        await writer.wait_closed()
        address = "127.0.0.1", 1
        circuit = context.CircuitClass(
            caproto.VirtualCircuit(caproto.SERVER, address, None),
            server._TransportWrapper(reader, writer),
            context,
        )
        monitor = blank(Subscription)._replace(
            circuit=circuit, channel=caproto.ServerChannel("PV", circuit.circuit, cid=0)
        )
        roots = dict.fromkeys(("monitor", "subscription", "sub"), monitor)
        roots |= {"context": context, "circuit": circuit, "client": circuit.client._client}
        roots["sub_spec"] = blank(SubscriptionSpec)

        used = []
        for module in {own.__module__ for own in heirs()} | set(modules_with(r"\bimproved\(")):
            used += [(roots[c[0]], c) for c, _ in chains(SOURCES[module]) if c[0] in roots]
        for own, base in heirs().items():
            instance = next(
                one for one in (signal, value, context, circuit) if isinstance(one, own)
            )
            starts = {"super()": base, "self": instance}
            used += [(starts[c[0]], c) for c, _ in chains(inspect.getsource(own)) if c[0] in starts]
        assert ["self", "circuit", "_data"] in [chain for _, chain in used]
        return [chain for root, chain in used if not has(root, chain[1:])]

    assert asyncio.run(missing()) == []


def test_caproto_reads_the_variables_that_we_set():
    names = set(re.findall(r'"(CAPROTO_\w+)"', "\n".join(SOURCES.values())))
    assert names
    assert [name for name in names if name not in source_of("caproto")] == []


def test_pyepics_has_the_fields_of_libcas_events():
    from epics import dbr

    from ioc.realtime.links import channels as channel

    kinds = dbr.event_handler_args, dbr.connection_args
    used = {chain[1] for chain, _ in chains(inspect.getsource(channel)) if chain[0] == "event"}
    assert "raw_dbr" in used
    assert used <= {name for kind in kinds for name, _ in kind._fields_}
    assert channel._TIME_HEADER.size == dbr.time_double.value.offset


def test_numba_names_the_function_inside_its_wrapper():
    from numba.core.ccallback import CFunc

    source = SOURCES["symfb.native.compiler"]
    used = {chain[1] for chain, _ in chains(source) if chain[0] == "made"}
    assert "native_name" in used
    assert used <= set(dir(CFunc))


def test_a_plan_of_pyfftw_has_its_fields_where_the_kernel_reads_them():
    declared = Path(import_module("pyfftw").__file__).with_name("pyfftw.pxd").read_text()
    fields = re.findall(r"^ +cdef .*\W(\w+)$", declared.partition("cdef class FFTW:")[2], re.M)
    assert (fields[1], fields[4]) == ("_fftw_execute", "_plan")
    assert fields[5:9] == ["_input_array", "_input_pointer", "_output_array", "_output_pointer"]
