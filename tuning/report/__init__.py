"""Designs side by side in one HTML file that needs no network: docs/reference/figures.md."""

from typing import TYPE_CHECKING

from symfb.lazy import lazy_exports

__all__ = ["Report", "write_report"]

if TYPE_CHECKING:
    from tuning.report.document import Report, write_report
else:
    __getattr__, __dir__ = lazy_exports(__name__, Report="document", write_report="document")
