"""Sequences of input words that steer a circuit's registers onto their edges and into saturation."""

import numpy as np

from hw_export.circuit.memory import Average, Change, Earlier, Integral, Rule, State, sensor_grids
from hw_export.ports.interface import sensor_values
from hw_export.ports.lowering import Lowered

_LENGTHS = (3, 1, 8, 2, 20, 5, 48, 12, 150)  # short ones come first, since a self-test takes only a few vectors
_LONG = 4  # episodes of a tenth of all steps: from the rollouts, to far aims, and to each limit of the integrals
_HOLDS = 6  # in a long episode
_STEERED = 64  # registers at one step
_PATIENCE = 1 / 40  # the chance at each step that an aim is given up before it is reached


def episodes(
    design: Lowered, aims: np.ndarray, states: np.ndarray | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return as many rows of the ports' words as there are ``aims``, and whether each starts an episode.

    :param aims: Rows of words that the core's inputs should come to.
    :param states: Consecutive observations from rollouts.
    """
    circuit, long = design.whole, len(aims) // 10
    ends = np.cumsum(np.resize(_LENGTHS, len(aims))).clip(max=len(aims) - _LONG * long)
    ends = np.unique(np.append(ends, len(aims) - long * np.arange(_LONG)))
    lengths = np.diff(ends, prepend=0)
    firsts, sensors = ends - lengths, len(circuit.sensors)
    words, rules = _with_earlier_edges(design, aims, rng), [own.rule for own in circuit.registers]
    if circuit.rates and long:  # an action whose rate is limited comes to its ends only while the sensors stand still
        rows = np.arange(len(aims) - (_LONG - 1) * long, len(aims))
        words[rows] = words[rows - rows % (1 + long // _HOLDS)]
    steered = [index for index, rule in enumerate(rules) if sensor_grids(rule)]
    slow = [isinstance(rule, Integral | Average) for rule in rules]

    aimed, state = aims[firsts, sensors:], circuit.memory.start(len(firsts))
    saturating = np.zeros(len(firsts), dtype=np.int64)
    saturating[-2:] = (-1, 1) if long else 0
    for step in range(lengths.max()):
        if not (running := step < lengths).all():
            firsts, lengths, aimed, saturating = (own[running] for own in (firsts, lengths, aimed, saturating))
            state = State(*(part[running] for part in state))
        rows = firsts + step
        done = (state.held == aimed) | (rng.random(aimed.shape) < np.where(slow, _PATIENCE, 0.5))
        aimed = np.where(done, aims[rows, sensors:], aimed)
        chosen = rng.permutation(steered)[:_STEERED].tolist()
        # Registers that share a sensor compete for it. Integrals go last where they are to saturate.
        for index in chosen + [index for index in chosen if isinstance(rules[index], Integral) and saturating.any()]:
            pushed = (saturating != 0) & (step < 0.8 * lengths) & isinstance(rules[index], Integral)
            targets = np.where(pushed, saturating << 60, aimed[:, index])
            taken = pushed | ~pushed & (rng.random(len(rows)) < 0.7)
            _steer(design, index, state, targets, words, np.where(taken, rows, -1))
        state = circuit.memory.step(state, sensor_values(design.ports, words[rows]))[1]
    if states is not None and long:
        played = design.words(states[:long])
        words[-_LONG * long :][: len(played)] = played
    return words, np.isin(np.arange(len(aims)), np.append(0, ends))


def _with_earlier_edges(design: Lowered, aims: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the sensors' words, some of which are what a later row wants its earlier values to be."""
    sensors = len(design.whole.sensors)
    words = aims[:, :sensors].copy()
    earlier = [(i, own.rule) for i, own in enumerate(design.whole.registers, sensors) if isinstance(own.rule, Earlier)]
    frames = np.bincount([rule.sensor for _, rule in earlier], minlength=sensors) + 1
    for position, rule in earlier:
        taken = rng.random(len(aims)) < 1 / frames[rule.sensor]
        words[taken, rule.sensor] = np.roll(aims[:, position], -rule.steps)[taken]
    return words


def _steer(design: Lowered, index: int, state: State, targets: np.ndarray, words: np.ndarray, rows: np.ndarray) -> None:
    """Change the sensors in those rows that are not -1, so that a register comes as near its targets as it can."""
    rule, held = design.whole.registers[index].rule, state.held[:, index]
    grids, (weights, rest) = sensor_grids(rule), _linear(design, rule, state, held)
    now = [grid.quantize(design.inputs[i].values(design.inputs[i].keys(words[rows, i]))) for i, grid in grids]
    missing = targets - rest - sum(weight * own for weight, own in zip(weights, now, strict=True))
    for (sensor, grid), weight, own in zip(grids, weights, now, strict=True):
        moved = (own + missing // (weight or 1)).clip(grid.lowest, grid.highest)
        missing -= weight * (moved - own)
        words[rows[rows >= 0], sensor] = design.inputs[sensor].nearest(grid.value(moved))[rows >= 0]


def _linear(design: Lowered, rule: Rule, state: State, held: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return the weight of each word that a register rounds, and the rest of its next value."""
    if isinstance(rule, Integral):
        return [own.weight for own in rule.addends], held + rule.constant
    if isinstance(rule, Change):
        return [1], -state.words[:, design.whole.memory.places[rule.sensor, rule.grid]]
    assert isinstance(rule, Average)
    return ([1], held - (held >> rule.shift)) if state.started.all() else ([1 << rule.shift], held)
