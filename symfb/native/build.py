"""The machine code of compiled source. Numba runs only if the cache lacks it."""

import hashlib
import logging
import os
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from symfb.errors import RunError
from symfb.kernel import cache
from symfb.kernel.llvm.jit import Addresses, compile_module
from symfb.kernel.processor import this_processor

log = logging.getLogger(__name__)

# The whole module is optimised once, at the end.
_LEAST_OPTIMISATION = {"NUMBA_OPT": "0", "NUMBA_LOOP_VECTORIZE": "0"}


def build(what: str, module: str) -> Addresses:
    """Compile a module's exported functions, or take them from the cache.

    Numba bakes in every constant that the source reads, wherever it is defined. So the cache keeps
    the list of our modules that the source has imported, and finds the code by their contents.

    Args:
        what: The code's name in messages.
        module: The module's full name. Its `EXPORTS` maps each exported name to a function and
            its signature in Numba's notation.

    Returns:
        A function from an exported name to its address.
    """
    key = repr((module, version("numba"), this_processor()))
    imported = cache.fetch(key)
    code = imported and cache.fetch(key + _digest(imported))
    if not code:
        log.info("compiling %s, which takes some seconds the first time", what)
        imported, _, code = _compiled(what, module).partition(b"\n")
        cache.keep(key, imported)
        if problem := cache.keep(key + _digest(imported), code):
            log.warning(
                "each start compiles %s again, because the cache cannot be used (%s): "
                "set SYMFB_CACHE_DIR to a folder that only this user can write to",
                what,
                problem,
            )
    return compile_module(code.decode(), this_processor())


def _digest(modules: bytes) -> str:
    """Of the source files of these modules, which are found without importing them."""
    digest = hashlib.sha256()
    for name in modules.decode().split():
        package, *inner = name.split(".")
        place = Path(import_module(package).__path__[0], *inner)
        for path in filter(Path.is_file, (place.with_suffix(".py"), place / "__init__.py")):
            digest.update(name.encode() + path.read_bytes())
    return digest.hexdigest()


def _compiled(what: str, module: str) -> bytes:
    environment = {name: text for name, text in os.environ.items() if not name.startswith("NUMBA_")}
    child = subprocess.run(
        [sys.executable, "-P", "-m", "symfb.native.compiler", module],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env=environment | _LEAST_OPTIMISATION,
    )
    if child.returncode:
        raise RunError(f"{what} could not be compiled: {child.stderr.decode()[-1000:]}")
    return child.stdout
