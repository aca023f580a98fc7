"""The action that is driven while there is no fresh observation: from what the user asks for to words."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hw_export.circuit import Action, Circuit, Limit
from hw_export.errors import ExportError, warn
from hw_export.ports import Interface, Port
from hw_export.ports.cautions import listed
from hw_export.ports.lowering import fit
from hw_export.ports.names import channels_of
from hw_export.ports.ranges import free_values
from hw_export.ports.rates import reach, safe_jumps
from hw_export.sources.envs.cautions import recorded_wrappers

# One value for all actions, one for each, or some by name or index. As on the command line, text may be NAME=VALUE.
SafeAction = float | Sequence[float | str] | Mapping[str | int, float] | np.ndarray

_NOTICEABLE = 1 / 200  # of an action's range


def given_values(circuit: Circuit, interface: Interface, asked: SafeAction | None) -> dict[int, float]:
    """Return the values that were asked for, by the action's index."""
    if asked is None:
        return {}
    if isinstance(asked, Mapping):
        pairs: list[tuple[Any, Any]] = list(asked.items())
    else:
        items, count = np.array(asked, dtype=object).ravel().tolist(), len(circuit.actions)
        named = [re.fullmatch("(.+)[=:](.*)", item, re.DOTALL) for item in items if isinstance(item, str)]
        pairs = [(match[1], match[2]) for match in named if match]
        if pairs and len(pairs) < len(items):
            raise ExportError("--safe-action mixes plain values with NAME=VALUE. Use one of the two forms.")
        if not pairs:
            numbers = list(map(_number, items))
            if len(numbers) not in (1, count):
                raise ExportError(
                    f"--safe-action has {len(numbers)} values, but the circuit has {count} action{'s' * (count > 1)}. "
                    "Give one value for each, one for all, or NAME=VALUE for some."
                )
            return dict(enumerate(numbers * (count // len(numbers))))
    values, actions = dict[int, float](), channels_of(circuit, interface)[1]
    for key, value in pairs:
        is_position = isinstance(key, int) and 0 <= key < len(circuit.actions)
        if (index := key if is_position else actions.index(str(key), "--safe-action")) in values:
            raise ExportError(f"--safe-action gives {key!r} a second value. Give each action once.")
        values[index] = _number(value)
    return values


def safe_words(
    circuit: Circuit, interface: Interface, given: Mapping[int, float], overrides: Sequence[str]
) -> tuple[int, ...]:
    """Return a word for each output port. An action that is not given gets the value nearest to zero."""
    wanted = [given.get(index, min(max(0.0, own.low), own.high)) for index, own in enumerate(circuit.actions)]
    names = channels_of(circuit, interface)[1].names
    for index, value in given.items():
        _check_range(circuit.actions[index], names[index], value)
        if interface.kind != "bits":
            _check_reach(interface.outputs[index], value)
    if interface.kind == "bits":
        counts = dict(pair for own in zip(circuit.actions, wanted, strict=True) for pair in _popcounts(circuit, *own))
        return tuple(counts.get(group, 0) for group in range(len(circuit.groups)))
    words = []
    for index, (port, value) in enumerate(zip(interface.outputs, wanted, strict=True)):
        nearest = int(port.quantize(np.array(value)))
        near = [word for word in (nearest, nearest - 1, nearest + 1) if port.lowest <= word <= port.highest]
        # Rounding must not break a rule that the value keeps.
        if not (circuit.actions[index].discrete or _broken(circuit, {index: value}, overrides)):
            near.sort(key=lambda word: bool(_broken(circuit, {index: float(port.value(np.array(word)))}, overrides)))
        words.append(near[0])
    return tuple(words)


def check_safe_action(
    circuit: Circuit, interface: Interface, words: Sequence[int], given: Mapping[int, float], overrides: Sequence[str]
) -> None:
    """Refuse a safe action that is a guess, or that breaks a guarded rule which the user has not named."""
    names, driven, guessed = channels_of(circuit, interface)[1].names, word_values(circuit, interface, words), []
    for index, (action, name, value) in enumerate(zip(circuit.actions, names, driven, strict=True)):
        aim = given.get(index, 0.0)
        missed = abs(value - aim) > _NOTICEABLE * (np.ptp(free_values(circuit, action)) or 1.0)
        if index not in given:
            if action.discrete or missed or not action.low <= 0 <= action.high or recorded_wrappers(circuit):
                guessed.append(repr(name))
        elif action.discrete and value != aim:
            raise ExportError(f"No output of this circuit stands for choice {aim:g} of {name!r}. Set --safe-action.")
        elif missed:
            warn(f"The safe action of {name!r} is {value:.6g}, since no word is nearer to {aim:.6g}.")
    if guessed:
        raise ExportError(
            f"The shell drives a safe action after a reset and when observations stop, and there is no zero to fall "
            f"back on for {listed(guessed)}: a choice, a range or words without 0, or an action that a wrapper may "
            "change. Say what is safe for your plant with --safe-action."
        )
    if broken := _broken(circuit, dict(enumerate(driven)), overrides):
        values = " ".join(f"{value:.6g}" for value in driven[:8]) + " ..." * (len(driven) > 8)
        raise ExportError(
            f"The {'' if given else 'default '}safe action, {values}, is driven in any state, so it breaks the rule "
            f"{broken[0]!r}. Give --safe-action values that the rule allows or, if yours are to come before it, add "
            f"--safe-overrides {broken[0]!r}."
        )
    fitted = fit(circuit, interface)
    for index, rates in fitted.rates.items():
        ends, slack = reach(fitted, index), abs(interface.outputs[index].scale) / 2
        for name, rate in ((fitted.guards[guard].name, rate) for guard, rate in rates):
            sides = (-1, slack - rate.low), (1, slack + rate.high)
            if name not in overrides and any(safe_jumps(ends, driven[index], *side, True) for side in sides):
                raise ExportError(
                    f"The shell jumps to the safe action, {driven[index]:.6g}, at once, and control then starts again "
                    f"from 0. That can change {names[index]!r} faster than the rule {name!r} allows. If stopping is to "
                    f"come before that rule, add --safe-overrides {name!r}."
                )


def word_values(circuit: Circuit, interface: Interface, words: Sequence[int]) -> list[float]:
    """Return the actions that one word for each output port stands for."""
    if interface.kind == "bits":
        return circuit.head(np.array([words]))[0].tolist()
    values = [float(port.value(np.array(word))) for port, word in zip(interface.outputs, words, strict=True)]
    return [float(round(v)) if action.discrete else v for action, v in zip(circuit.actions, values, strict=True)]


def _broken(circuit: Circuit, values: Mapping[int, float], overrides: Sequence[str]) -> list[str]:
    """Name the guards that would change these actions somewhere."""

    def allows(limit: Limit) -> bool:
        if (value := values.get(limit.action)) is None:
            return True
        # The word for 0 may stand for 1e-17.
        return value in limit.choices if limit.choices else limit.low - 1e-12 <= value <= limit.high + 1e-12

    return [guard.name for guard in circuit.guards if guard.name not in overrides and not all(map(allows, guard.then))]


def _number(item: Any) -> float:
    try:
        if math.isfinite(value := float(item)):
            return value
    except (TypeError, ValueError, OverflowError):
        pass
    raise ExportError(
        f"--safe-action: {item!r} is not a finite number. Write values like 0 or -0.5, with spaces between them."
    )


def _check_range(action: Action, name: str, value: float) -> None:
    if action.discrete and not (value == int(value) and 0 <= value < len(action.groups)):
        raise ExportError(
            f"--safe-action: {name!r} has no choice {value:g}. Give a whole number from 0 to {len(action.groups) - 1}."
        )
    # The bounds are float32's, so a bound of 0.7 lies just under the 0.7 that a user types.
    slack = abs(value) * 2.0**-23
    if not action.low - slack <= value <= action.high + slack:
        raise ExportError(
            f"--safe-action: {value:g} is outside the range of {name!r}. Give a value from {action.low:g} to "
            f"{action.high:g}, in the environment's units."
        )


def _check_reach(port: Port, value: float) -> None:
    if not port.lowest - 1 <= (value - port.offset) / port.scale <= port.highest + 1:
        low, high = sorted(port.value(np.array([port.lowest, port.highest])))
        raise ExportError(
            f"--safe-action: the words of {port.name!r} span {low:g} to {high:g}, which leaves out {value:g}. "
            "Give a value in that range, or change the word with --io."
        )


def _popcounts(circuit: Circuit, action: Action, value: float) -> list[tuple[int, int]]:
    """The bare core gives popcounts, so find for each group the one that the tables turn into ``value``."""
    tables = {group: circuit.groups[group].table for group in action.groups}
    if not action.discrete:
        return [(group, int(np.abs(table - value).argmin())) for group, table in tables.items()]
    chosen = action.groups[int(value)]
    return [(group, int(table.argmax() if group == chosen else table.argmin())) for group, table in tables.items()]
