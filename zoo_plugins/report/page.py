"""Drawing a Report as HTML and inline SVG, with no script and nothing to fetch."""

import base64
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from matplotlib.ticker import MaxNLocator

from hw_export.files.templating import render
from zoo_plugins.evaluation.bench import Evaluation
from zoo_plugins.evaluation.figures import format_return
from zoo_plugins.evaluation.outputs import check_replaceable
from zoo_plugins.tracking.plot import draw
from zoo_plugins.tracking.table import notes, tables

_MARK = '<meta name="generator" content="sb3-dwc report">'


@dataclass(frozen=True)
class Axis:
    """Maps values from ``low`` to ``high`` onto pixels from ``start`` to ``end``."""

    low: float
    high: float
    start: float
    end: float
    ticks: list[float]

    def __call__(self, value: float) -> float:
        return round(self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start), 1)


def axis(values: Iterable[float], start: float, end: float, whole: bool = False, tight: bool = False) -> Axis:
    """An axis that holds the values and, unless ``tight``, ends on round numbers."""
    finite = [value for value in values if math.isfinite(value)] or [0.0]
    low, high = min(finite), max(finite)
    if high - low <= 1e-9 * abs(high):
        high = low + max(1.0, abs(low) / 10)
    ticks = [float(tick) for tick in MaxNLocator(5, integer=whole, steps=[1, 2, 5, 10]).tick_values(low, high)]
    if tight:
        return Axis(low, high, start, end, [tick for tick in ticks if low <= tick <= high])
    return Axis(ticks[0], ticks[-1], start, end, ticks)


def number(value: float, resolution: float = 0.0) -> str:
    """Four significant digits, or more where they are needed to show a step of ``resolution``."""
    if not math.isfinite(value):
        return str(value)
    digits = 4
    if resolution > 0 and value != 0:
        digits = min(9, max(digits, math.ceil(math.log10(abs(value) / resolution)) + 1))
    if 1000 <= abs(value) < 1e9:
        return f"{value:,.{max(0, digits - len(str(int(abs(value)))))}f}"
    return f"{value + 0.0:.{digits}g}"


def render_page(report: object, study: Evaluation | None) -> str:
    helpers = {"axis": axis, "number": number, "format_return": format_return, "zip": zip, "inf": math.inf}
    shown = study and {
        "tables": list(tables(study)),
        "notes": list(notes(study)),
        "plot": base64.b64encode(draw(study)).decode() if study.tracking or study.varied else "",
    }
    return render(__package__, "report.html.j2", report=report, mark=_MARK, study=shown, **helpers)


def check_report(path: Path) -> None:
    check_replaceable(path, _MARK, "report")
