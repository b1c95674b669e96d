"""The structured step as C99, from the same `Program` as the compiled one."""

from symfb.c_export.bundle import c_paths, export_c

__all__ = ["c_paths", "export_c"]
