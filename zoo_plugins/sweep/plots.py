"""The paper's kinds of plot, one panel per algorithm and task. Lines are medians over seeds and bands are quartiles."""

import io
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from zoo_plugins.sweep.folder import BASELINE, label
from zoo_plugins.sweep.tables import Outcome, grouped, noise_curve

Variants = dict[str, list[Outcome]]
Style = Callable[[str], dict[str, Any]]
_QUARTILES = [0.25, 0.5, 0.75]


@rc_context({"text.parse_math": False})  # A $ in a name starts no formula.
def figures(outcomes: list[Outcome], grid: dict[str, list[Any]]) -> dict[str, bytes]:
    """Return each PNG by its file name."""
    done = [run for run in outcomes if run.result]
    if not done:
        return {}
    drawn = {"learning-curves.png": _figure(done, _learning_curves, "environment steps", "return")}
    for key, values in grid.items():
        if len(values) > 1:
            drawn[f"ablation-{key}.png"] = _figure(done, partial(_ablation, key, values), key, "final return")
    if done[0].spec.scoring["noise"]:
        drawn["noise.png"] = _figure(done, _noise, "noise on normalised observations", "final return")
    return drawn


def _figure(outcomes: list[Outcome], draw: Callable[[Axes, Variants, Style], None], x: str, y: str) -> bytes:
    groups = grouped(outcomes)
    columns = min(len(groups), 5)
    rows = math.ceil(len(groups) / columns)
    figure = Figure(figsize=(max(3.6 * columns, 6), 3 * rows + 0.9), layout="constrained")
    names: list[str] = []

    def style(name: str) -> dict[str, Any]:
        """One colour for a name in all panels."""
        if name == BASELINE:
            return {"label": name, "color": "0.3", "linestyle": "--"}
        if name not in names:
            names.append(name)
        turn, colour = divmod(names.index(name), 10)
        return {"label": name, "color": colormaps["tab10"](colour), "linestyle": ("-", ":", "-.")[turn % 3]}

    legend = {}
    for position, ((algo, env), variants) in enumerate(groups.items()):
        axes = figure.add_subplot(rows, columns, position + 1)
        draw(axes, variants, style)
        axes.set(title=f"{env}, {algo.upper()}", xlabel=x, ylabel=None if position % columns else y)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        legend.update({name: handle for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)})
    across = max(1, int(figure.get_figwidth() / (0.7 + 0.085 * max(map(len, legend)))))
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=across, frameon=False)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110)
    return content.getvalue()


def _band(axes: Axes, x: Any, samples: list[list[float]], style: dict[str, Any]) -> None:
    low, median, high = np.array([np.quantile(sample, _QUARTILES) for sample in samples]).T
    axes.plot(x, median, marker="o" if len(x) < 15 else None, markersize=4, **style)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)


def _learning_curves(axes: Axes, variants: Variants, style: Style) -> None:
    for variant, runs in variants.items():
        # A run that stopped at its target has no later points, so those rest on the other seeds.
        curves = [dict(run.trained["curve"]) for run in runs]
        steps = sorted({step for curve in curves for step in curve})
        _band(axes, steps, [[curve[step] for curve in curves if step in curve] for step in steps], style(variant))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _noise(axes: Axes, variants: Variants, style: Style) -> None:
    for variant, runs in variants.items():
        samples = np.array([noise_curve(run) for run in runs]).T.tolist()
        _band(axes, [0.0, *runs[0].spec.scoring["noise"]], samples, style(variant))


def _ablation(key: str, values: list[Any], axes: Axes, variants: Variants, style: Style) -> None:
    """Return against one option, with a line for each setting of the others."""
    lines: dict[str, dict[int, list[float]]] = {}
    for runs in variants.values():
        returns, options = [run.mean("final") for run in runs], runs[0].spec.options
        if options is None:
            low, median, high = np.quantile(returns, _QUARTILES)
            axes.axhline(median, **style(BASELINE))
            axes.axhspan(low, high, color=style(BASELINE)["color"], alpha=0.15, linewidth=0)
        else:
            others = ", ".join(f"{name}={label(value)}" for name, value in options.items() if name != key)
            lines.setdefault(others or "dwc", {})[values.index(options[key])] = returns
    for name, points in lines.items():
        _band(axes, sorted(points), [points[position] for position in sorted(points)], style(name))
    axes.set_xticks(range(len(values)), [label(value) for value in values])
