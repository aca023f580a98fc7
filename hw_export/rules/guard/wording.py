"""Guards in words, for messages, the folder's README and the report."""

import math
from collections.abc import Sequence

from hw_export.circuit import FLOAT32_MAX, Circuit, Guard, Limit


def describe_guard(circuit: Circuit, guard: Guard, sensors: Sequence[str], actions: Sequence[str]) -> tuple[str, str]:
    """Return where it acts and what it demands, given a name for each sensor, or each reading, and each action."""
    names = dict(enumerate(circuit.source_names)) | dict(enumerate(sensors))
    when = [_between(names[bound.source], bound.low, bound.high) for bound in guard.when]
    then = [describe_limit(limit, actions[limit.action]) for limit in guard.then]
    for rate in guard.rates:
        change = _between(f"the change of {actions[rate.action]} in a step", rate.low, rate.high)
        then.append(change + ", unless a range needs more" * rate.yields)
    return " and ".join(when) or "always", " and ".join(then)


def describe_limit(limit: Limit, name: str) -> str:
    if limit.choices:
        return f"{name} = {' or '.join(map(str, limit.choices))}"
    return _between(name, limit.low, limit.high)


def _between(name: str, low: float, high: float) -> str:
    low, high = (end if abs(end) < FLOAT32_MAX else end * math.inf for end in (low, high))
    if low == high:
        return f"{name} = {low:.9g}"
    if math.isinf(low):
        return f"any {name}" if math.isinf(high) else f"{name} at most {high:.9g}"
    return f"{name} at least {low:.9g}" if math.isinf(high) else f"{name} from {low:.9g} to {high:.9g}"
