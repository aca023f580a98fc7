"""What a circuit reads and does, as numbers and as one self-contained HTML page."""

from zoo_plugins.report.report import Report, make_report

__all__ = ["Report", "make_report"]
