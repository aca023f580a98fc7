"""The figures as tables and notes, for the terminal and for the report."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from zoo_plugins.evaluation.bench import Evaluation
from zoo_plugins.evaluation.figures import format_return
from zoo_plugins.tracking.summary import Figure, Following, Tracking


@dataclass(frozen=True)
class Table:
    """:param rows: Each is a label and its cells. One without cells is a heading."""

    title: str
    columns: list[str]
    rows: list[tuple[str, list[str]]]

    def text(self) -> str:
        rows = [(self.title, self.columns), *((f"  {label}" if cells else label, cells) for label, cells in self.rows)]
        left = max(len(label) for label, cells in rows if cells)
        widths = [max(map(len, column)) for column in zip(*(cells for _, cells in rows if cells), strict=True)]
        lines = ("   ".join([label.ljust(left), *map(str.rjust, cells, widths)]) for label, cells in rows)
        return "\n".join(line.rstrip() for line in lines)


def time_unit(dt: float | None) -> tuple[str, float]:
    """Return the unit for times, and how many of it are in a second."""
    return ("steps", 1) if dt is None else ("µs", 1e6) if dt < 1e-5 else ("ms", 1e3) if dt < 1e-2 else ("s", 1)


def short(value: float | None) -> str:
    if value is None or value == math.inf:
        return "-" if value is None else "never"
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"


def title_of(pair: Following) -> str:
    goal = pair.set_point if isinstance(pair.set_point, str) else f"the constant {pair.set_point:g}"
    return f"{pair.reading} follows {goal}"


def figures_of(tracking: Tracking, dt: float | None) -> dict[str, dict[str, Figure]]:
    """Each figure in the unit that its label names, under a heading for each pair and action."""
    (time, per_second), found = time_unit(dt), {}

    def times(figure: Figure, factor: float) -> Figure:
        return Figure(*(value and value * factor for value in (figure.median, figure.worst)))

    for pair in tracking.pairs:
        unit = f", {pair.unit}" * bool(pair.unit)
        bands = (own.widened or tracking.band for own in pair.after("step"))
        found[title_of(pair)] = {
            f"mean error{unit}": pair.mean_error,
            f"offset{unit}": pair.offset,
            f"ripple{unit}": pair.ripple,
            f"rise time, {time}": times(pair.rise_time, per_second),
            "overshoot, %": pair.overshoot,
            f"settling time, {time}": times(pair.settling_time, per_second),
            "settling band, %": Figure.of(bands),
            f"peak after an upset{unit}": pair.upset_peak,
            f"recovery time, {time}": times(pair.recovery_time, per_second),
        }
    for action in tracking.actions:
        unit = f", {action.unit}" * bool(action.unit)
        found[action.action] = (
            {"switches, % of steps": times(action.movement, 100)}
            if action.discrete
            else {
                f"mean move{unit}": action.movement,
                f"largest move{unit}": action.largest_move,
                "saturated, % of steps": times(action.saturated, 100),
            }
        )
    return found


def tables(result: Evaluation) -> Iterator[Table]:
    """The controllers side by side, and then each controller across each varied argument."""
    dt = result.tracking.dt if result.tracking else None
    if result.tracking:
        yield Table("median (worst)", [own.name for own in result.sides], _rows(result.sides, dt, worst=True))
    for key, results in result.varied_by_key.items():
        columns = [value_text(own.arguments[key]) for own in results]
        scale = max(abs(side.median) for own in results for side in own.sides)
        for row in zip(*(own.sides for own in results), strict=True):
            returns = "return", [format_return(own.median, scale) for own in row]
            yield Table(f"{row[0].name}: medians by {key}", columns, [returns, *_rows(list(row), dt, worst=False)])


def value_text(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    power = 3 * math.floor(math.log10(abs(value)) / 3) if 0 < abs(value) < 1e-3 else 0
    return f"{value / 10**power:g}e{power}" if power else f"{value:g}"


def _rows(results: list[Evaluation], dt: float | None, worst: bool) -> list[tuple[str, list[str]]]:
    def cell(figure: Figure) -> str:
        return short(figure.median) + f" ({short(figure.worst)})" * (worst and figure.worst is not None)

    def share(found: list[bool]) -> str:
        return f"{sum(found)} of {len(found)}" if found else "-"

    trackings, rows = [own.tracking for own in results if own.tracking], []
    if any(own.ended_early for own in trackings):
        rows.append(("episodes that ended early", [f"{own.ended_early} of {len(own.traces)}" for own in trackings]))
    each = [figures_of(own, dt) for own in trackings]
    for index, (heading, labels) in enumerate(each[0].items() if each else ()):
        own = [(label, [cell(figures[heading][label]) for figures in each]) for label in labels]
        for cause, name in (("step", "steps that settle"), ("upset", "recoveries from upsets")):
            if index < len(trackings[0].pairs):
                responses = (tracking.pairs[index].after(cause) for tracking in trackings)
                own.append((name, [share([r.settling_time != math.inf for r in side]) for side in responses]))
        rows += [(heading, []), *(row for row in own if {*row[1]} != {"-"})]
    return rows


def notes(result: Evaluation) -> Iterator[str]:
    """What has to be known to read the tables."""
    for key, results in result.varied_by_key.items():
        if len(results) > 1 and len({own.returns for own in results}) == 1:
            yield f"No return changes with {key}. Check that the environment uses that argument."
    if not (tracking := result.tracking):
        return
    time, per_second = time_unit(tracking.dt)
    yield f"One step is {short(tracking.dt * per_second)} {time}." if tracking.dt else "For seconds, give --dt."
    for index, pair in enumerate(tracking.pairs):
        said: dict[str, list[str]] = {}
        for side in result.sides:
            for note in _notes(side.tracking.pairs[index]) if side.tracking else ():
                said.setdefault(note, []).append(side.name)
        for note, names in said.items():
            yield f"{pair.reading}{f', with {names[0]}' * (len(names) < len(result.sides))}: {note}"


def _notes(pair: Following) -> Iterator[str]:
    steps, upsets = pair.after("step"), pair.after("upset")
    if not pair.responses:
        yield "the set point never stands still for ten steps of an episode, so only the mean error is measured."
        return
    if not steps:
        yield "no step of the set point is large enough against the noise to be measured."
    if upsets:
        at = f" at about step {', '.join(map(str, pair.common_upsets))}" * bool(pair.common_upsets)
        yield f"it is upset{at}, as by a load. That counts as peak and recovery, not as overshoot or settling."
    if steps and not pair.common_upsets:
        yield "if a load changes while it still moves, that counts as overshoot or settling. Say when with --upset-at."
    if any(own.widened for own in steps):
        yield "noise or chatter widens the settling band for small steps."
    if 2 * sum(abs(own.offset) > (own.band or math.inf) for own in steps if own.settling_time != math.inf) > len(steps):
        yield "it comes to rest away from the set point. Times and overshoot refer to where it rests."
