"""Registers in words, for the folder's README and the report."""

from collections.abc import Sequence

from hw_export.circuit.memory import Average, Change, Earlier, Integral, Rule


def describe_rule(rule: Rule, sensors: Sequence[str], actions: Sequence[str]) -> str:
    """Say what a register holds, given a name for each sensor and action."""
    match rule:
        case Earlier():
            return f"{sensors[rule.sensor]} at step t - {rule.steps}"
        case Change():
            return f"the change of {sensors[rule.sensor]} since the last step, in steps of {abs(rule.grid.scale):.3g}"
        case Average():
            return f"the running average of {sensors[rule.sensor]} over about {1 << rule.shift} steps"
        case Integral():
            gains = ((own.weight * rule.unit / own.grid.scale, sensors[own.sensor]) for own in rule.addends)
            terms = (f"{'-+'[gain > 0]} {abs(gain):.4g} * {name}" for gain, name in sorted(gains, reverse=True))
            total = " ".join(terms).replace(" 1 * ", " ").removeprefix("+ ")
            low, high = sorted(rule.word.value([rule.low, rule.high]))
            return f"the total of {total} over all steps, held from {low:.4g} to {high:.4g}"
    return f"{actions[rule.action]} as it was driven at the last step, in steps of {abs(rule.grid.scale):.3g}"
