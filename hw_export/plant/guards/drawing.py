"""A drawing of a proved set, and of what the guards leave of each action there."""

import io
import itertools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hw_export.circuit import Register
from hw_export.circuit.memory import LastAction
from hw_export.plant.guards.proved import Proved
from hw_export.plant.guards.shape import Shape
from hw_export.plant.guards.window import needed_ends, window, word_spans
from hw_export.ports import Interface

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS, _MOST_PANELS = 240, 6
_COLOURS, _SAFE, _START = "RdBu_r", "#1a7f37", "#6f42c1"
_STYLE = {"svg.hashsalt": "plant", "svg.fonttype": "none", "text.parse_math": False, "font.size": 9}


def drawing(proved: Proved, interface: Interface) -> str:
    """Return an SVG, with a slice through the middle of the start for some pairs of the states that are bounded."""
    import matplotlib.style
    from matplotlib.figure import Figure

    circuit, plant, polytope = proved
    ends = np.c_[polytope.low, polytope.high]
    bounded = np.isfinite(ends).any(axis=1) | needed_ends(plant).any(axis=1)
    shown = [state for state in np.flatnonzero(bounded).tolist() if state not in plant.pending]
    ends = np.where(np.isfinite(ends), ends, window(plant, word_spans(plant, interface, circuit), 1.25, False))
    middle = plant.start.clip(ends[:, :1], ends[:, 1:]).mean(axis=1)
    view = ends + np.ptp(ends, axis=1, keepdims=True).clip(min=1e-9) * np.array([-0.08, 0.08])
    pairs = sorted(map(list, itertools.combinations(shown, 2)), key=lambda pair: -_coupling(proved, pair, ends))
    panels = [(pair, action) for pair in pairs or [shown] for action in plant.used_actions or [0]][:_MOST_PANELS]
    with matplotlib.style.context(["default", _STYLE]):
        columns = 1 if len(panels) == 1 else 2
        rows = -(-len(panels) // columns)
        figure = Figure(figsize=(5.6 * columns, 3.9 * rows + 0.5), layout="constrained")
        for number, (pair, action) in enumerate(panels):
            axes = figure.add_subplot(rows, columns, number + 1)
            (_slice if pairs else _line)(axes, proved, pair, action, middle, view)
            axes.set(xlabel=plant.states[pair[0]], xlim=view[pair[0]])
            others = [f"{plant.states[i]} = {middle[i]:.3g}" for i in (*shown, *plant.pending) if i not in pair]
            axes.set_title(f"At {', '.join(others)}" if others else "", fontsize=9)
        labels = dict(zip(*reversed(figure.axes[0].get_legend_handles_labels()), strict=True))
        figure.legend(labels.values(), labels, loc="outside lower center", ncols=4, frameon=False)
        figure.savefig(text := io.StringIO(), format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()


def _coupling(proved: Proved, pair: list[int], ends: np.ndarray) -> float:
    """How much the set's rows weigh two states together."""
    rows = np.abs(proved.polytope.rows) * np.ptp(ends, axis=1)
    return float((rows / rows.sum(axis=1, keepdims=True))[:, pair].prod(axis=1).sum())


def _slice(axes: "Axes", proved: Proved, pair: list[int], action: int, middle: np.ndarray, view: np.ndarray) -> None:
    _, plant, polytope = proved
    states = np.tile(middle, (_PIXELS**2, 1))
    states[:, pair] = np.stack(np.meshgrid(*np.linspace(view[pair, 0], view[pair, 1], _PIXELS).T), axis=2).reshape(
        -1, 2
    )
    (low, high), (least, most) = _allowed(proved, states, action), plant.actions[action]
    raised, lowered = low - least, most - high
    taken = np.where(raised > lowered, raised, -lowered).reshape(_PIXELS, -1) / (most - least or 1.0)
    image = axes.imshow(
        taken,
        _COLOURS,
        vmin=-1.3,
        vmax=1.3,
        origin="lower",
        extent=tuple(view[pair].ravel()),
        aspect="auto",
        interpolation="none",
    )
    bar = axes.figure.colorbar(image, ax=axes, boundaries=np.linspace(-1, 1, 66), ticks=[-1, -0.5, 0, 0.5, 1])
    half = (least + most) / 2 + 0.0
    bar.set_ticklabels(
        [f"≤ {least:.3g}", f"≤ {round(half, 9):.3g}", "free", f"≥ {round(half, 9):.3g}", f"≥ {most:.3g}"]
    )
    bar.set_label(f"What the guards allow of {plant.action_names[action]}")

    wide = view[pair] + np.ptp(view[pair], axis=1, keepdims=True) * np.array([-1, 1])
    shape: Shape | None = Shape.box(
        np.maximum(polytope.low[pair], wide[:, 0]), np.minimum(polytope.high[pair], wide[:, 1])
    )
    rest = polytope.rows @ middle - polytope.rows[:, pair] @ middle[pair]
    for row, limit in zip(polytope.rows[:, pair], polytope.limits - rest, strict=True):
        shape = shape and shape.cut(row, limit)
    if shape:
        around = shape.corners[np.argsort(np.arctan2(*(shape.corners - shape.corners.mean(axis=0)).T))]
        axes.fill(*around.T, fill=False, edgecolor=_SAFE, linewidth=2, label="safe region")
    (left, right), (bottom, top) = plant.start[pair].clip(wide[:, :1], wide[:, 1:])
    axes.plot(
        [left, right, right, left, left], [bottom, bottom, top, top, bottom], color=_START, marker=".", label="start"
    )
    for state, line in zip(pair, (axes.axvline, axes.axhline), strict=True):
        for end in plant.keep[state][np.isfinite(plant.keep[state])]:
            line(end, color="black", linestyle="--", linewidth=1, label="limits")
    axes.set(ylabel=plant.states[pair[1]], ylim=view[pair[1]])


def _line(axes: "Axes", proved: Proved, pair: list[int], action: int, middle: np.ndarray, view: np.ndarray) -> None:
    (_, plant, polytope), (state,) = proved, pair
    states = np.tile(middle, (4 * _PIXELS, 1))
    states[:, state] = values = np.linspace(view[state, 0], view[state, 1], len(states))
    inside = ((states >= polytope.low) & (states <= polytope.high)).all(1) & (
        states @ polytope.rows.T <= polytope.limits
    ).all(1)
    axes.fill_between(
        values,
        *_allowed(proved, states, action),
        step="mid",
        color="#9ecae1",
        edgecolor="#3182bd",
        label="what the guards allow",
    )
    start = plant.start[state].clip(*view[state])
    for ends, height, colour, label in (
        (values[inside][[0, -1]] if inside.any() else start, 0.98, _SAFE, "safe region"),
        (start, 0.02, _START, "start"),
    ):
        axes.plot(
            ends, [height] * 2, color=colour, linewidth=2, marker=".", transform=axes.get_xaxis_transform(), label=label
        )
    for end in plant.keep[state][np.isfinite(plant.keep[state])]:
        axes.axvline(end, color="black", linestyle="--", linewidth=1, label="limits")
    axes.set(ylabel=plant.action_names[action])


def _allowed(proved: Proved, states: np.ndarray, action: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what the guards make of an action's two ends. Readings that the plant does not give are at their means."""
    circuit, plant, _ = proved
    readings = np.tile([own.mean for own in circuit.readings], (len(states), 1))
    sensed = plant.sense(states, np.tile(plant.unknown.mean(axis=1), (len(states), 1)))
    readings[:, : sensed.shape[1]] = np.where(np.isnan(sensed), readings[:, : sensed.shape[1]], sensed)
    last = {own: state for state, (own, age) in plant.pending.items() if age == 1}
    for number, own in zip(circuit.numbers(Register), circuit.registers, strict=True):
        if isinstance(own.rule, LastAction) and own.rule.action in last:
            readings[:, number] = states[:, last[own.rule.action]]
    ranges = replace(circuit, guards=tuple(replace(own, rates=()) for own in circuit.guards))
    low, high = (ranges.clamp(readings.astype(np.float32), np.tile(ends, (len(states), 1))) for ends in plant.actions.T)
    return low[:, action], high[:, action]
