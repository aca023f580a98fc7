"""Saying what was built, in the names of the user's sensors and actions."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hw_export.circuit.memory import Average, Integral, Rule, rule_names
from sb3_dwc.designing.bench import Episode
from sb3_dwc.designing.fitting import Fitted
from sb3_dwc.designing.set_points import Error
from sb3_dwc.distillation.readings import Readings


def formula(terms: Iterable[tuple[float, str]], digits: int = 4) -> str:
    parts = [(weight, f"{abs(weight):.{digits}g}", name) for weight, name in terms if weight]
    signed = [
        f"{'-' if w < 0 else '+'} {name if name and size == '1' else f'{size} {name}'}" for w, size, name in parts
    ]
    text = " ".join(own.rstrip() for own in signed) or "+ 0"
    return text[2:] if text[0] == "+" else f"-{text[2:]}"


def tracks(errors: Sequence[Error], readings: Readings) -> list[str]:
    """A set point in other units than its reading cannot be named so."""
    names = _names(readings)[0]
    return [
        f"{names[own.reading]}:{names[own.set_point] if own.gain else f'={own.offset:.5g}'}"
        for own in errors
        if not own.gain or own.is_plain
    ]


def _names(readings: Readings) -> tuple[list[str], list[str]]:
    sensors = [channel.name or name for channel, name in zip(readings.channels[0], readings.sensors.names, strict=True)]
    return sensors, [channel.name or f"action_{index}" for index, channel in enumerate(readings.channels[1])]


def set_points(errors: Sequence[Error], readings: Readings) -> str:
    names = _names(readings)[0]
    goals = [formula([(own.gain, names[own.set_point]), (own.offset, "")], 5) for own in errors]
    pairs = [f"{names[own.reading]} should be {goal}" for own, goal in zip(errors, goals, strict=True)]
    return f"The rewards show that {', and that '.join(pairs)}." if pairs else "The rewards show no set point."


def registers(rules: Sequence[Rule], readings: Readings) -> Iterator[str]:
    sensors, actions = _names(readings)
    names = rule_names(rules, sensors, actions)
    yield f"Its registers are {', '.join(names)}." if rules else "It needs no registers."
    for name, rule in zip(names, rules, strict=True):
        if isinstance(rule, Integral):
            gains = [(own.weight * rule.unit / own.grid.scale, own) for own in rule.addends]
            constant = rule.constant * rule.unit - sum(gain * own.grid.offset for gain, own in gains)
            terms = [*sorted(((gain, sensors[own.sensor]) for gain, own in gains), reverse=True)]
            total = formula([*terms, (constant * (abs(constant) > rule.unit / 100), "")], 5)
            yield f"  {name} adds up {total}, from {rule.low * rule.unit:.4g} to {rule.high * rule.unit:.4g}"


def laws(fitted: Fitted, errors: Sequence[Error], readings: Readings, is_discrete: bool) -> Iterator[str]:
    """The weights are those of the circuit's adders, in the environment's units."""
    (sensors, actions), blueprint, states = _names(readings), fitted.blueprint, fitted.rounding.states
    read = [column for column in sorted(blueprint.columns) if column >= len(sensors)]
    held = rule_names([blueprint.rules[column - len(sensors)] for column in read], sensors, actions)
    names = dict(enumerate(sensors)) | dict(zip(read, held, strict=True))
    for index, (action, law) in enumerate(zip(actions, blueprint.laws, strict=True)):
        weights, size = np.zeros(states.shape[1]), law.word[2] / 2**law.shift
        for code, shift, weight in law.terms:
            weights[law.codes[code].column] += size * weight / 2**shift / law.codes[code].step
        group = blueprint.bends.groups[index] if blueprint.bends else None
        rest = (
            law.corrections(np.tanh(group.logits(sum(lut.inverted for lut in group.luts)))) if group else law.constant
        )
        bias = np.median((law.totals(states) + rest) * size - law.word[2] / 2 + law.word[3] - states @ weights)
        terms, lags = [], []
        for column in read:
            if isinstance(rule := blueprint.rules[column - len(sensors)], Average):
                lags.append((-weights[column], f"({names[rule.sensor]} - {names[column]})"))
                weights[[rule.sensor, column]] += weights[column] * np.array([1, -1])
        for own in errors:
            if own.is_plain and own.gain and weights[own.reading] * weights[own.set_point] < 0:
                terms.append((-weights[own.reading], f"({names[own.set_point]} - {names[own.reading]})"))
                weights[[own.set_point, own.reading]] += weights[own.reading] * np.array([1, -1])
        terms += [(weights[column], names[column]) for column in np.flatnonzero(np.abs(weights) > 1e-300).tolist()]
        text = formula([*terms, *lags, (bias, "")])
        bend = f" + a bend of {len(group.luts)} steps" if group and group.luts else ""
        yield f"  {action} = the choice nearest to {text}" if is_discrete else f"  {action} = {text}{bend}"


def returns(episodes: Sequence[Episode], cut_after: int | None) -> str:
    totals, failed = [own.total for own in episodes], sum(own.has_failed for own in episodes)
    spread = f" +/- {np.std(totals, ddof=1) / len(totals) ** 0.5:.2g}" if len(set(totals)) > 1 else ""
    cut = f", cut after {cut_after:,} steps," if cut_after else ""
    count = f"{len(totals)} fresh episodes" if len(totals) > 1 else "a fresh episode"
    ending = f" {failed} of them ended early in failure." * bool(failed)
    return f"On {count}{cut} its mean return is {np.mean(totals):,.5g}{spread}.{ending}"
