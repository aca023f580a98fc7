"""Testing a plant's equations against an environment's own steps, since a proof about a wrong model is worthless.

For each episode, boxes hold every state that the equations allow after what was observed so far. If a step leaves
none, no values of the hidden states, the unknowns and the noise explain it.
"""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from hw_export.errors import ExportError, warn
from hw_export.plant.calculation import Calculation
from hw_export.plant.loop import Loop
from hw_export.plant.model import Plant
from hw_export.plant.trajectory import Controller
from hw_export.sources.envs.tasks import Task

_EPISODES, _LONG_EPISODES, _STEPS, _LONG_STEPS = 64, 8, 40, 400
_LEAST_STEPS, _BOXES, _PASSES = 20, 64, 3
_ROUNDING = 1e-6  # of a value's size: an environment may keep its state as float32


class Agreement(NamedTuple):
    """So many steps agree. They say little of the states that are ``unseen``."""

    steps: int
    unseen: tuple[str, ...]


class _Episodes(NamedTuple):
    """Observations ``[steps + 1, episodes, sensors]``, NaN after an episode's end, and the actions between them."""

    observations: np.ndarray
    actions: np.ndarray


def compare(loop: Loop, task: Task) -> Agreement:
    """Raise an ExportError, with the step and the equation, unless the equations explain what the environment does."""
    plant, (observations, actions) = loop.plant, _play(loop, task)
    with np.errstate(all="ignore"):
        targets = _true_values(loop, observations)
        boxes, owners, tested, shares = np.zeros((2, 0, len(plant.states))), np.zeros(0, dtype=np.intp), 0, []
        hidden = [state for state in range(len(plant.places)) if state not in plant.reads]
        paving, everyone = _paving(plant, hidden), np.arange(observations.shape[1])
        for step, action in enumerate(actions):
            # Where every state is read, an episode that has left the limits can be taken up again.
            if (step == 0 or not hidden) and len(new := np.setdiff1d(everyone, owners)):
                mine = np.repeat(new, paving.shape[1])
                fresh = _observed(plant, np.tile(paving, (1, len(new), 1)), targets[:, step, mine])
                boxes, owners = np.concatenate([boxes, fresh], axis=1), np.append(owners, mine)
            # The equations need to hold only within the limits.
            middle = boxes.mean(axis=0)
            inside = _filled(boxes) & ~((middle < plant.keep[:, 0]) | (middle > plant.keep[:, 1])).any(axis=1)
            inside &= ~(plant.slack(middle, np.tile(plant.unknown.mean(axis=1), (len(middle), 1))) < 0)
            going = np.isin(owners, owners[inside]) & _filled(boxes) & ~np.isnan(observations[step + 1, owners, 0])
            boxes, owners = boxes[:, going], owners[going]
            if not len(owners):
                continue
            after = _stepped(plant, boxes, action[owners], targets[:, step + 1, owners])
            if len(wrong := np.setdiff1d(owners, owners[_filled(after)])):
                seen, where = (
                    observations[step : step + 2, wrong[0]],
                    f"step {step + 1} of {task.env_id} with the seed {wrong[0]}",
                )
                raise _disagreement(plant, boxes[:, owners == wrong[0]], action[wrong[0]], seen, where, hidden)
            boxes, tested = after, tested + len(np.unique(owners))
            shares.append(np.median((after[1] - after[0])[_filled(after)], axis=0) / np.ptp(paving, axis=(0, 1)))
    if tested < _LEAST_STEPS:
        raise ExportError(
            f"Only {tested} steps of {task.env_id} began within the limits, too few to test the equations. Check the "
            "names and units under `keep` and `sensors`, or leave out --env."
        )
    for sensor, state in ((sensor, state) for sensor, state in enumerate(plant.reads) if state is not None):
        low, high = targets[1, 0, :, sensor].min(), targets[0, 0, :, sensor].max()
        if low < plant.start[state, 0] or high > plant.start[state, 1]:
            warn(f"{task.env_id} starts {plant.states[state]} from {low:.4g} to {high:.4g}, which is beyond `start`.")
    read = plant.bearing_on(plant.sensing.inputs)
    unseen = [own for own in hidden if own not in read or np.median(shares, axis=0)[own] > 0.5]
    return Agreement(tested, tuple(plant.states[own] for own in unseen))


def _play(loop: Loop, task: Task) -> _Episodes:
    """A quarter of the episodes follow the policy, and the others take random actions more and more often."""
    circuit, rng, controller = loop.circuit, np.random.default_rng(0), Controller(loop.circuit, loop.interface)
    observations = np.full((_LONG_STEPS + 1, _EPISODES, len(circuit.sensors)), np.nan)
    actions = np.zeros((_LONG_STEPS, _EPISODES, len(circuit.actions)))
    bounds = np.array([(own.low, own.high) for own in circuit.actions])
    low, high = loop.plant.actions.clip(bounds[:, :1], bounds[:, 1:]).T
    with closing(env := task.wrap(task.make_bare())):
        for episode in range(_EPISODES):
            observation, memory, ended, random = env.reset(seed=episode)[0], None, False, None
            for step in range(_LONG_STEPS + 1 if episode < _LONG_EPISODES else _STEPS + 1):
                observations[step, episode] = circuit.flatten(observation)[0][0]
                if ended or step == _LONG_STEPS:
                    break
                if rng.random() < 0.3:
                    shares = rng.uniform(-0.2, 1.2, len(low)).clip(0, 1)
                    random = low + shares * (high - low) if rng.random() < episode % 4 / 3 else None
                action = random
                if episode % 4 < 3:
                    own, memory = controller.act(observations[step, episode, None], memory)
                    action = own[0] if random is None else random
                action = (low + high) / 2 if action is None else action
                # An environment may round actions as the words do, and may clip them to its bounds.
                action = np.array([loop.device.delivered(i, np.array(value)) for i, value in enumerate(action)])
                action = action.clip(low, high) if circuit.action_dtype.startswith("float") else np.rint(action)
                actions[step, episode] = action = action.astype(circuit.action_dtype)
                observation, _, terminated, truncated, _ = env.step(action.reshape(circuit.action_shape)[()])
                ended = terminated or truncated
    return _Episodes(observations, actions)


def _true_values(loop: Loop, observations: np.ndarray) -> np.ndarray:
    """Bound the true values of the sensors that equations give, as ``[2, steps, episodes, sensors]``."""
    sizes = np.nan_to_num(np.abs(observations), posinf=0.0)
    off = loop.plant.noise + _ROUNDING * (sizes + sizes.max(axis=(0, 1)) / 8)
    ends = np.array([observations - off, observations + off])
    for sensor in np.flatnonzero(loop.device.word_steps[: observations.shape[2]]).tolist():
        port, own = loop.device.design.inputs[sensor].port, observations[:, :, sensor]
        # An environment that rounds its readings to these very words adds nothing to what the proof allows for.
        if not (np.abs(loop.seen(sensor, own) - own) > abs(port.scale) / 64).any():
            ends[:, :, :, sensor] += np.array([-0.5, 0.5])[:, None, None] * abs(port.scale)
            ends[0, own < port.span[0] + abs(port.scale) / 2, sensor] = -np.inf
            ends[1, own > port.span[1] - abs(port.scale) / 2, sensor] = np.inf
    return ends


def _paving(plant: Plant, hidden: list[int]) -> np.ndarray:
    """Cover the states at which an episode may begin with ``[2, boxes, states]``."""
    ends = plant.keep.copy()
    ends[hidden] = np.where(np.isfinite(plant.keep), plant.keep, plant.start)[hidden]
    ends[[state for state in plant.reads if state is not None]] = -np.inf, np.inf
    boxes = ends.T[:, None]
    curved = [
        own for own in hidden if own in plant.sensing.curved | plant.stepping.curved and np.ptp(ends[own]) < np.inf
    ]
    for state in (curved * _BOXES)[: _BOXES.bit_length() - 1]:
        lower, upper = boxes.copy(), boxes.copy()
        lower[1, :, state] = upper[0, :, state] = boxes[:, :, state].mean(axis=0)
        boxes = np.concatenate([lower, upper], axis=1)
    return boxes


def _inputs(plant: Plant, states: np.ndarray, actions: np.ndarray | None = None) -> np.ndarray:
    others = np.tile(np.vstack([plant.actions, plant.unknown]).T[:, None], (1, states.shape[1], 1))
    if actions is not None:
        others[:, :, : len(plant.actions)] = actions
    return np.concatenate([states, others], axis=2)


def _observed(plant: Plant, states: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Narrow boxes of states to those at which the sensors can have these values."""
    inputs = _inputs(plant, states)
    for sensor, state in enumerate(plant.reads):
        if state is not None:
            inputs[:, :, state] = _common(inputs[:, :, state], targets[:, :, sensor])
    for _ in range(_PASSES * (plant.reads.count(None) > np.count_nonzero(~plant.sensed))):
        inputs, _ = _narrowed(plant.sensing, inputs, targets[:, :, plant.sensed])
    return inputs[:, :, : len(plant.states)]


def _stepped(plant: Plant, states: np.ndarray, actions: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the next states that fit the next observation. What that says of them also narrows the states before."""
    inputs, after = (
        _inputs(plant, states, actions),
        np.array([np.full(states.shape[1:], end) for end in (-np.inf, np.inf)]),
    )
    for _ in range(_PASSES):
        inputs, after = _narrowed(plant.stepping, inputs, after, _ROUNDING)
        after = _observed(plant, after, targets)
    return after


def _narrowed(
    calculation: Calculation, inputs: np.ndarray, outputs: np.ndarray, rounding: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Cut from ranges of a calculation's inputs and outputs what the others rule out. Empty boxes stay so."""
    filled, narrowed, outputs = _filled(inputs) & _filled(outputs), inputs.copy(), outputs.copy()
    ranges = [tuple(own) for own in inputs.transpose(2, 0, 1)]
    for column, ((low, high), form) in enumerate(calculation.enclosures(ranges)):
        give = rounding * np.nan_to_num(form.size, posinf=0.0)
        outputs[:, :, column] = ends = _common(
            outputs[:, :, column], np.broadcast_arrays(low - give, high + give, filled)[:2]
        )
        for position, slope in form.slopes.items():
            others = form.radius - np.abs(slope) + give
            shares = np.sort(np.array([ends[0] - form.centre - others, ends[1] - form.centre + others]) / slope, axis=0)
            least, most = ranges[position]
            allowed = np.where(
                np.isfinite(shares).all(axis=0), least + (shares + 1) * (most - least) / 2, (least, most)
            )
            narrowed[:, :, position] = _common(narrowed[:, :, position], allowed)
    empty = ~(filled & _filled(narrowed) & _filled(outputs))
    narrowed[:, empty] = outputs[:, empty] = np.nan
    return narrowed, outputs


def _common(one: np.ndarray, other: "np.ndarray | tuple[np.ndarray, ...]") -> np.ndarray:
    return np.array([np.maximum(one[0], other[0]), np.minimum(one[1], other[1])])


def _filled(boxes: np.ndarray) -> np.ndarray:
    return (boxes[0] <= boxes[1]).all(axis=1)


def _disagreement(
    plant: Plant, boxes: np.ndarray, action: np.ndarray, seen: np.ndarray, where: str, hidden: list[int]
) -> ExportError:
    actions = np.tile(action, (boxes.shape[1], 1))
    low, high = plant.readings(*plant.step(boxes[0], boxes[1], actions, actions))
    low, high = low.min(axis=0), high.max(axis=0)
    misses = np.maximum(low - seen[1], seen[1] - high) / (high - low + _ROUNDING * np.abs(seen[1]) + 1e-100)
    sensor = int(np.nan_to_num(np.where(plant.sensed, misses, -np.inf), nan=-np.inf).argmax())
    reads = plant.sensing.reads[plant.sensing.outputs[int(plant.sensed[:sensor].sum())]]
    states = [own for own in sorted(reads) if own < len(plant.places)]
    name, sensed = plant.sensor_names[sensor], np.flatnonzero(plant.sensed)
    given = [f"{plant.sensor_names[own]} = {seen[0, own]:.6g}" for own in sensed]
    given += [f"{plant.action_names[own]} = {action[own]:.6g}" for own in plant.used_actions]
    allowed = f"but the equations allow only {low[sensor]:.7g} to {high[sensor]:.7g}"
    if misses[sensor] <= 0:
        allowed = "which no values of the unknowns allow together with the other sensors"
    others = [plant.states[own] for own in hidden if own not in states and own in plant.bearing_on(states)]
    blamed = " and ".join(plant.states[own] for own in states)
    remedy = f"Mend the equation of {blamed or name}" + f", or that of {' or '.join(others)}" * bool(others)
    unlimited = [plant.states[own] for own in hidden if np.isinf(plant.keep[own]).any()]
    return ExportError(
        f"{plant.places[states[0] if states else 0]}: the plant is not what the environment does. At {where}, from "
        f"{', '.join(given)}, {name} becomes {seen[1, sensor]:.7g}, {allowed}. {remedy}, or allow for more under "
        f"`unknown`, `noise` or `delay`.{f' `start` must cover {unlimited[0]} too.' if unlimited else ''}"
    )
