"""Choosing the span of values that a word covers, where the user has not said."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Action, Bound, Circuit, Code, Limit, Sensor
from hw_export.circuit.grid import Grid
from hw_export.circuit.guards import limits_by_action
from hw_export.ports.interface import Port
from hw_export.ports.io_file import MAX_WORD_BITS
from hw_export.ports.readings import start_value

IO_FILE, SPACE = "the --io file", "the space's bounds"  # as the origins of ports
ROLLOUT_MARGIN = 1.2  # the paper's
ROLLOUT_SIGMAS = 3.0  # ten episodes can miss states that training saw often, such as other goals
STATISTICS_SIGMAS = 10.1  # just past the outermost thresholds
_FAR_EDGE = 4.0  # how many times its span a word is stretched for the edge at which a guard stops acting
NEGLIGIBLE = 1 / 400  # of the span of all values: neighbouring counts of a group of 1,024 LUTs are closer
WRONG = 0.05  # of the span of an action's values: a word that is further off is another action
_PARTED = 0.015  # of that span: the most that a word may be off where the values are few and far apart
_INTEGER_BITS = 16  # up to this width an integer sensor is exact, whatever --obs-bits says


@dataclass(frozen=True)
class Span:
    """The values ``centre ± reach``. The centre gets a word of its own, so it is represented exactly.

    :param edges: Those of guards, which it reaches.
    """

    centre: float
    reach: float
    origin: str
    edges: tuple[float, ...] = ()


def trusted_sensors(circuit: Circuit) -> list[Sensor]:
    """Return the sensors without those bounds that the training statistics put in doubt."""
    low, high, mean, std = np.array([(s.low, s.high, s.mean, s.std) for s in circuit.sensors], dtype=np.float64).T
    start = 0
    for _, shape in circuit.observation_shapes:
        part = slice(start, start := start + math.prod(shape))
        if (
            shape
            and "frame_stack" not in circuit.metadata
            and _looks_stacked(shape[-1], low[part], high[part], std[part])
        ):
            low[part], high[part] = min(low[part].min(), 0), max(high[part].max(), 0)
    with np.errstate(invalid="ignore", over="ignore"):
        # No values between two bounds can vary more than this (Bhatia and Davis).
        broken = (mean < low - std) | (mean > high + std) | (std**2 > 1.1 * np.abs((high - mean) * (mean - low)))
    low, high = np.where(broken, -np.inf, low), np.where(broken, np.inf, high)
    bounds = zip(circuit.sensors, low.tolist(), high.tolist(), strict=True)
    return [sensor if sensor.integer else replace(sensor, low=least, high=most) for sensor, least, most in bounds]


def _looks_stacked(length: int, low: np.ndarray, high: np.ndarray, std: np.ndarray) -> bool:
    """VecFrameStack lays frames end to end but repeats each bound in place, so its bounds belong to other sensors."""
    for frames in (count for count in range(2, length // 2 + 1) if length % count == 0):
        spreads = std.reshape(-1, frames, length // frames)
        repeated = all((bounds.reshape(-1, frames) == bounds[::frames, None]).all() for bounds in (low, high))
        if repeated and (spreads.max(axis=1) <= 1.2 * spreads.min(axis=1)).all():
            return bool((low != low[0]).any() or (high != high[0]).any())
    return False


def sensor_span(sensor: Sensor, seen: np.ndarray | None, bounds: Sequence[Bound]) -> Span:
    """Return the values that a sensor takes, stretched to reach the edges of the guards on it.

    A saturated word that stands for any reading in a region is guarded. So the edge that faces the usual readings must
    be reached, or the guard would act too soon. Missing the other edge only lets it act on yet more distant readings.
    """
    span = _rollout_span(sensor, seen) if seen is not None and len(seen) else _statistics_span(sensor)
    edges = [b.low for b in bounds if b.low > span.centre] + [b.high for b in bounds if b.high < span.centre]
    far = (edge for bound in bounds for edge in (bound.low, bound.high) if sensor.low < edge < sensor.high)
    edges += [edge for edge in far if abs(edge - span.centre) <= _FAR_EDGE * span.reach]
    edges = [edge for edge in edges if abs(edge) < FLOAT32_MAX / 4]
    distance = max((abs(edge - span.centre) for edge in edges), default=0.0)
    if distance > 0.99 * span.reach:
        span = Span(span.centre, ROLLOUT_MARGIN * distance, "the guards")
    return replace(span, edges=tuple(edges))


def sensor_port(sensor: Sensor, bits: int, signed: bool | None, span: Span, exact_bits: bool) -> Port:
    """Return a port of ``bits`` bits. An integer sensor is its own word, as wide as it needs unless ``exact_bits``."""
    if sensor.integer and sensor.high - sensor.low < 1 << max(bits, _INTEGER_BITS):
        port = _integer_port(sensor.name, int(sensor.low), int(sensor.high), bits if exact_bits else None, signed)
        if port is not None:
            return port
    # The policy reads float32, so a span of less than a few of its steps would hold one value or none.
    span = replace(span, reach=max(span.reach, abs(span.centre) * 2.0**-20, 2.0**-126))
    port = _spread(sensor.name, span, bits, signed is not False)
    if sensor.integer and port.scale < 1:
        return replace(port, scale=1.0, offset=float(round(span.centre) - (0 if port.signed else 1 << (bits - 1))))
    return port


def code_port(
    sensor: Sensor, code: Code, thresholds: np.ndarray, bits: int, signed: bool | None, span: Span
) -> Port | None:
    """Return a port of which the code is a slice, unless its edges are uneven or the sensor needs exact words.

    The word spans the code's range; or that range doubled a few times, for the sensor's own ``thresholds`` and guards.
    """
    places = np.flatnonzero(np.abs(code.edges) < FLOAT32_MAX)
    edges, thresholds = code.edges[places].astype(np.float64), thresholds[np.abs(thresholds) < FLOAT32_MAX]
    grid = code.grid(sensor)
    if grid is None or (len(thresholds) and (sensor.integer or sensor.std == 0)):
        return None
    (low, step), length = grid, grid[1] * (1 << code.bits)
    if np.abs(low + step * (places + 1) - edges).max() > step / 4:
        return None
    needed = np.clip(
        np.append(thresholds.astype(np.float64), span.edges), span.centre - span.reach, span.centre + span.reach
    )
    # A threshold at the very end of the range would have no word beyond it.
    below = math.floor((low - needed.min(initial=np.inf)) / length) + 1 if (needed <= low).any() else 0
    blocks = below + 1 + max(0, math.floor((needed.max(initial=low) - low) / length))
    doublings = (blocks - 1).bit_length()
    if doublings and code.bits + doublings > bits + 2:  # most of the code's steps would have no word
        return None
    scale = length * 2.0 ** (doublings - bits)
    low -= length * (below + ((1 << doublings) - blocks) // 2)
    # Each word stands for the middle of its step, so that rounding a reading to the nearest word keeps its code.
    # Where words are finer than float32, rounding to that moves each edge down by half of its own step.
    grain = float(np.spacing(np.abs(code.edges[places]).max()))
    offset = low + scale / 2 - grain / 2 * (grain >= scale) + bool(signed) * scale * 2 ** (bits - 1)
    return Port(sensor.name, 0, bits, bool(signed), float(scale), float(offset), "the codes of the sums")


def grid_port(name: str, grid: Grid, bits: int | None, signed: bool | None, origin: str) -> Port:
    """Return a port with a grid's words. With more ``bits`` those are its top bits, and with fewer it has theirs."""
    bits, signed = bits or grid.bits, grid.signed if signed is None else signed
    if (bits, signed) == (grid.bits, grid.signed):
        return Port.on(grid, name, origin)
    port = Port(name, 0, bits, signed, grid.scale * 2.0 ** (grid.bits - bits), origin=origin)
    first = float(grid.value(grid.lowest)) - (grid.scale - port.scale) / 2 * (bits > grid.bits)
    return replace(port, offset=first - port.lowest * port.scale)


def stretched(port: Port, values: np.ndarray, exact_bits: bool) -> Port:
    """Return the port with its range doubled until it holds the values, by more bits or else by longer steps."""
    while (missed := values[port.misses(values, 1.5)]).size:
        longer = exact_bits or port.bits == MAX_WORD_BITS
        wider = replace(port, scale=port.scale * 2) if longer else replace(port, bits=port.bits + 1)
        # The old range becomes one half of the new, so that its words stay a slice.
        end = int(missed[0] < port.span[0])
        port = replace(wider, offset=wider.offset + port.span[end] - wider.span[end])
    return port


def with_starts(port: Port, starts: Sequence[tuple[float, np.ndarray]], exact_bits: bool) -> Port:
    """Return the port, or one like it, with a word for each earlier value's start. Each comes with its edges."""
    for remedy in ("stretch", "shift"):
        lacking = np.array([start for start, edges in starts if start_value(port, start, edges) is None], np.float32)
        if len(lacking) and remedy == "stretch":
            port = stretched(port, lacking.astype(np.float64), exact_bits)
        elif len(lacking):
            port = replace(port, offset=float(lacking[0]) - int(port.quantize(lacking)[0]) * port.scale)
    return port


def free_values(circuit: Circuit, action: Action) -> np.ndarray:
    """Return what an action can be before any guard: its table, the levels of its direct path, or its choices."""
    if action.direct:
        return action.direct.values(np.arange(action.direct.low, action.direct.high + 1), circuit.action_dtype)
    return np.arange(len(action.groups)) if action.discrete else circuit.groups[action.groups[0]].reachable


def action_values(circuit: Circuit) -> list[np.ndarray]:
    """Return what each action can be, in rising order, within the guards that always act."""
    always, found = limits_by_action(guard for guard in circuit.guards if not guard.when), []
    for index, action in enumerate(circuit.actions):
        values = free_values(circuit, action)
        for _, limit in always.get(index, ()):
            values = values.clip(limit.low, limit.high)
        found.append(np.unique(values))
    return found


def action_error(port: Port, values: np.ndarray) -> float:
    """Return the most that the words change an action, as a share of the span of all, or of the only one."""
    return float(np.abs(port.value(port.quantize(values)) - values).max() / (np.ptp(values) or abs(values[0]) or 1.0))


def carries(port: Port, values: np.ndarray) -> bool:
    """Return whether the words are near enough to an action's values, for their size and span or for their gaps."""
    error = np.abs(port.value(port.quantize(values)) - values).max()
    if len(values) > 1 and error <= np.ptp(values) * min(_PARTED, 1 / (16 * (len(values) - 1))):
        return True
    return bool(error <= NEGLIGIBLE * max(np.ptp(values), np.abs(values).max()) and action_error(port, values) <= WRONG)


def guard_ends(values: np.ndarray, limits: Sequence[Limit]) -> np.ndarray:
    """Return the ends to which guards can move an action of these rising values."""
    lows, highs = np.array([(own.low, own.high) for own in limits]).reshape(-1, 2).T
    return np.append(lows[lows > values[0]], highs[highs < values[-1]])


def action_port(action: Action, values: np.ndarray, limits: Sequence[Limit], bits: int, signed: bool | None) -> Port:
    """Return a port whose extreme words are a continuous action's bounds, unless those are far too wide for its values.

    Then it spans the values, and the ends to which guards move them.
    """
    ends = guard_ends(values, limits).tolist()
    low, high = float(min([values[0], *ends])), float(max([values[-1], *ends]))
    centre = float(np.float32(_centre(low, high)))
    # A guard's end needs a word beyond it, however the last one is rounded.
    reach = max(high - centre, centre - low) * (1 + 2.0**-16 * bool(ends)) or abs(centre) or 1.0
    if max(-action.low, action.high) < FLOAT32_MAX / 1e8:  # beyond that, bounds only stand in for none
        span = Span((action.low + action.high) / 2, (action.high - action.low) / 2 or 1.0, SPACE)
        port = _spread(action.name, span, bits, signed is not False)
        if span.reach < 2 * reach or carries(port, values):
            return port
    return _spread(action.name, Span(centre, reach, "the circuit's actions"), bits, signed is not False)


def choice_port(action: Action, bits: int, signed: bool | None, exact_bits: bool) -> Port:
    """Return a port whose word is a discrete action's choice."""
    port = _integer_port(action.name, 0, len(action.groups) - 1, bits if exact_bits else None, signed)
    return port or Port(action.name, 0, bits, bool(signed), origin="integer values")


def _integer_port(name: str, low: int, high: int, bits: int | None, signed: bool | None) -> Port | None:
    signed = low < 0 if signed is None else signed
    needed = max(max(high, 0).bit_length(), max(-low - 1, 0).bit_length()) + signed
    port = Port(name, 0, bits or max(needed, 1), signed, origin="integer values")
    return port if port.bits <= 32 and port.lowest <= low and high <= port.highest else None


def _rollout_span(sensor: Sensor, seen: np.ndarray) -> Span:
    least, most = float(seen.min()), float(seen.max())
    low = min(least, max(sensor.mean - ROLLOUT_SIGMAS * sensor.std, sensor.low))
    high = max(most, min(sensor.mean + ROLLOUT_SIGMAS * sensor.std, sensor.high))
    if low == high:
        return _constant_span(least, "rollouts")
    # A sensor that stood still sits on a threshold, so rounding it by any amount would flip that bit.
    centre = least if least == most else _centre(low, high)
    return Span(centre, ROLLOUT_MARGIN * max(high - centre, centre - low), "rollouts")


def _statistics_span(sensor: Sensor) -> Span:
    if sensor.std == 0:
        return _constant_span(sensor.mean, "the training statistics")
    low = max(sensor.mean - STATISTICS_SIGMAS * sensor.std, sensor.low)
    high = min(sensor.mean + STATISTICS_SIGMAS * sensor.std, sensor.high)
    bounded = (low == sensor.low) + (high == sensor.high)
    if low >= high:  # The environment does not keep to its own bounds, or the policy never saw it.
        low, high = sensor.low, sensor.high
        if not 0 < high - low < FLOAT32_MAX:
            return Span(sensor.mean, STATISTICS_SIGMAS * sensor.std, "the training statistics")
        bounded = 2
    origin = ("the training statistics", f"{SPACE} and the training statistics", SPACE)[bounded]
    centre = _centre(low, high)
    return Span(centre, max(high - centre, centre - low), origin)


def _constant_span(value: float, origin: str) -> Span:
    return Span(value, max(abs(value), 1.0), origin)


def _centre(low: float, high: float) -> float:
    """Zero, as in the paper, unless that would waste more than two bits."""
    return 0.0 if max(-low, high) <= 2 * (high - low) else (low + high) / 2


def _spread(name: str, span: Span, bits: int, signed: bool) -> Port:
    if bits == 1:
        return Port(
            name, 0, 1, signed, 2 * span.reach, span.centre + (span.reach if signed else -span.reach), span.origin
        )
    half = 1 << (bits - 1)
    scale = span.reach / (half - 1)
    return Port(name, 0, bits, signed, scale, span.centre - (0 if signed else half * scale), span.origin)
