"""Drawing the traces, and the figures against each varied argument."""

import io
import math
import textwrap
import warnings
from itertools import zip_longest
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from zoo_plugins.evaluation.bench import Evaluation
from zoo_plugins.evaluation.outputs import check_replaceable
from zoo_plugins.tracking.summary import Tracking
from zoo_plugins.tracking.table import figures_of, time_unit, title_of, value_text

MAX_ROWS = 8  # of pairs, and of actions
_MARK = "sb3-dwc tracking"
_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": _MARK},
    "svg": {"Creator": _MARK, "Date": None},
    "pdf": {"Creator": _MARK, "CreationDate": None},
}
_COLOURS = ("#2563c9", "#e8710a", "#1a9c6b")
_STYLE: Any = {
    "text.parse_math": False,  # A $ in a name starts no formula.
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "lines.linewidth": 1.1,
    "svg.hashsalt": _MARK,
}
_VARIED = ("offset", "ripple", "overshoot", "settling time", "peak", "mean move", "switches", "saturated")


def format_of(path: Path) -> str:
    """Return the file's format, if it can be written."""
    if (kind := path.suffix.lower()[1:]) not in _METADATA:
        raise ValueError(f"--plot is {path}. Give a file that ends in .png, .svg or .pdf.")
    check_replaceable(path, _MARK, "plot of this command")
    return kind


@rc_context(_STYLE)
def draw(result: Evaluation, kind: str = "png") -> bytes:
    parts: list[tuple[float, Any, Any]] = []
    if tracking := result.tracking:
        rows = min(len(tracking.pairs), MAX_ROWS) + min(len(tracking.actions), MAX_ROWS)
        parts.append((2.1 * rows + 0.5, _traces, [own.tracking for own in result.sides]))
    for key, results in result.varied_by_key.items():
        panels = _panels(results, tracking.dt if tracking else None)
        parts.append((1.9 * math.ceil(len(panels) / 4) + 0.5, _across, (key, results, panels)))
    heights = [height for height, _, _ in parts]
    figure = Figure(figsize=(11, sum(heights) + 0.4), layout="constrained")
    areas = figure.subfigures(len(parts), squeeze=False, height_ratios=heights)[:, 0]
    for area, (_, paint, what) in zip(areas, parts, strict=True):
        paint(area, what)
    lines = [areas[0].axes[0].plot([], color=colour, linewidth=2)[0] for colour in _COLOURS[: len(result.sides)]]
    names = [f" {own.name[-60:]}" for own in result.sides]  # A legend drops a name that starts with an underscore.
    figure.legend(lines, names, loc="outside upper center", ncols=len(names), frameon=False)
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(content, format=kind, dpi=110, metadata=_METADATA[kind])
    return content.getvalue()


def _traces(area: SubFigure, sides: list[Tracking]) -> None:
    first = sides[0]
    (unit, per_second), pairs, actions = time_unit(first.dt), first.pairs[:MAX_ROWS], first.actions[:MAX_ROWS]
    tick = (first.dt or 1) * per_second
    grid = area.subplots(len(pairs) + len(actions), 2, sharex="col", width_ratios=[3, 2])
    errors = _sizes([(own.readings - own.set_points)[:, 0] for own in first.traces])
    typical = int(np.square(np.nan_to_num(errors) - np.nanmean(errors, axis=0)).sum(axis=1).argmin())
    seed, count = first.traces[typical].seed, f"{len(errors)} episode{'s' * (len(errors) > 1)}"
    for index, (pair, (one, every)) in enumerate(zip(pairs, grid, strict=False)):
        goal = max((side.traces[typical].set_points[:, index] for side in sides), key=len)
        one.step(np.arange(len(goal)) * tick, goal, "--", color="0.2", where="post", linewidth=0.9, zorder=4)
        for side, style in zip(sides, _styles(), strict=False):
            readings = side.traces[typical].readings[:, index]
            one.plot(np.arange(len(readings)) * tick, readings, **style)
            _pooled(every, _sizes([(t.readings - t.set_points)[:, index] for t in side.traces]), tick, style)
        upsets = [own.start for own in pair.after("upset") if own.seed == seed]
        for step in upsets:
            one.axvline(step * tick, color="0.5", linestyle=":", linewidth=0.9)
        dotted = " Dotted: an upset." * bool(upsets)
        one.set(title=f"{title_of(pair)} (dashed), in a typical episode: seed {seed}.{dotted}", ylabel=pair.unit)
        every.set(title=f"Size of the error in {count}: mean, and up to the worst")
    for index, (action, (one, every)) in enumerate(zip(actions, grid[len(pairs) :], strict=True)):
        for row, (side, style) in enumerate(zip(sides, _styles(), strict=False)):
            values = side.traces[typical].actions[:, index]
            moves = [np.diff(own.actions[:, index], prepend=own.actions[0, index]) for own in side.traces]
            if action.discrete:  # Lines between choices would fill the panel.
                one.plot(np.arange(len(values)) * tick, values - 0.15 * row, "|", markersize=7, **style)
                one.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
                _pooled(every, _sizes([100.0 * (own != 0) for own in moves]), tick, style, worst=False)
            else:
                one.step(np.arange(len(values)) * tick, values, where="post", **style)
                _pooled(every, _sizes(moves), tick, style)
        one.set(title=action.action, ylabel=action.unit)
        every.set(title="Its switches, % of steps" if action.discrete else "Size of its moves")
    for axes in grid[-1]:
        axes.set_xlabel(f"time, {unit}")
    for axes in grid[:, 1]:
        _logarithmic(axes)
    if max(len(first.pairs), len(first.actions)) > MAX_ROWS:
        area.supxlabel(f"At most {MAX_ROWS} pairs and {MAX_ROWS} actions are drawn.", fontsize=9)


def _styles() -> list[dict[str, Any]]:
    """The first controller is drawn on top."""
    return [{"color": colour, "zorder": 3 - index / 10} for index, colour in enumerate(_COLOURS)]


def _sizes(episodes: list[np.ndarray]) -> np.ndarray:
    sizes = np.full((len(episodes), max(map(len, episodes))), np.nan)
    for row, own in zip(sizes, episodes, strict=True):
        row[: len(own)] = np.abs(own)
    return sizes


def _pooled(axes: Axes, sizes: np.ndarray, tick: float, style: dict[str, Any], worst: bool = True) -> None:
    """Neighbouring steps are pooled too, or noise would hide one controller behind the other."""
    pools = np.array_split(np.arange(sizes.shape[1]), min(sizes.shape[1], 100 if worst else 25))
    time, mean = [pool.mean() * tick for pool in pools], [np.nanmean(sizes[:, pool]) for pool in pools]
    axes.plot(time, mean, **style)
    if worst:
        tops = [np.nanmax(sizes[:, pool]) for pool in pools]
        axes.fill_between(time, mean, tops, color=style["color"], alpha=0.15, linewidth=0)


def _logarithmic(axes: Axes) -> None:
    """Show the rest beside the transient, but not the last bits of an error that dies away."""
    means = np.concatenate([np.asarray(line.get_ydata()) for line in axes.lines])
    if len(means := means[means > 0]) and axes.dataLim.ymax > 30 * means.min():
        _by_decades(axes)
        axes.set_ylim(max(means.min() / 1.5, means.max() / 1e4), 1.5 * axes.dataLim.ymax)


def _by_decades(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")


def _panels(results: list[Evaluation], dt: float | None) -> dict[str, np.ndarray]:
    """Map each title to the medians, as ``[values, controllers]``."""
    panels = {"return": np.array([[side.median for side in own.sides] for own in results])}
    each = [[figures_of(side.tracking, dt) for side in own.sides if side.tracking] for own in results]
    for heading, labels in list(each[0][0].items() if each[0] else ())[: 2 * MAX_ROWS]:
        for label in (label for label in labels if label.startswith(_VARIED)):
            medians = np.array([[side[heading][label].median for side in own] for own in each], dtype=float)
            if not np.isnan(medians).all():
                panels[f"{heading.partition(' follows ')[0]}: {label}"] = medians
    return panels


def _across(area: SubFigure, what: tuple[str, list[Evaluation], dict[str, np.ndarray]]) -> None:
    key, results, panels = what
    values = [own.arguments[key] for own in results]
    is_number = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    places = np.array(values if is_number else range(len(values)), dtype=float)
    order = np.argsort(places)
    area.suptitle(f"Medians by {key}", fontsize=10, fontweight="bold")
    grid = area.subplots(math.ceil(len(panels) / 4), min(4, len(panels)), squeeze=False)
    for axes, title in zip_longest(grid.flat, panels):
        if title is None:
            axes.remove()
            continue
        for medians, style in zip(panels[title].T, _styles(), strict=False):
            axes.plot(places[order], medians[order], marker="o", markersize=3.5, **style)
            never = places[medians == math.inf]
            axes.plot(never, 0 * never + 0.97, "x", transform=axes.get_xaxis_transform(), **style)
        axes.set_title(textwrap.fill(title + " (x: never)" * bool((panels[title] == math.inf).any()), 36))
        finite = panels[title][np.isfinite(panels[title])]
        if len(finite) and finite.min() > 0 and finite.max() > 10 * np.median(finite):  # One would flatten the rest.
            _by_decades(axes)
        elif title != "return":
            axes.set_ylim(0, 1.12 * axes.get_ylim()[1])
        if is_number and places.min() > 0 and places.max() > 30 * places.min():
            axes.set_xscale("log")
            axes.minorticks_off()
        shown = order[:: math.ceil(len(order) / 5)]
        axes.set_xticks(places[shown], [value_text(values[index])[:16] for index in shown], fontsize=8)
