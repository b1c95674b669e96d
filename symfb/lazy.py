"""Package exports that are imported on first use, so that `symfb --help` loads no NumPy."""

import sys
from collections.abc import Callable
from importlib import import_module


def lazy_exports(
    package: str, **modules: str
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """Return `__getattr__` and `__dir__` for a package, given each name's submodule."""
    namespace = vars(sys.modules[package])

    def get(name: str) -> object:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        namespace[name] = getattr(import_module(f"{package}.{modules[name]}"), name)
        return namespace[name]

    return get, lambda: sorted({*namespace, *modules})
