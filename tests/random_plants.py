"""Small plants, and circuits that control them, for the tests of proofs about plants."""

from dataclasses import replace

import numpy as np

from hw_export.circuit import (
    Action,
    Bound,
    Circuit,
    Code,
    Direct,
    Group,
    Guard,
    Layer,
    Limit,
    Register,
    Sensor,
    Sum,
    Term,
)
from hw_export.circuit.grid import Grid


def law(reaches: dict[str, float], gains: list[float], force: float = 1.0, rules: dict | None = None) -> Circuit:
    """Return the circuit of ``u = clip(gains @ readings)``, whose registers have these ``rules``, by name."""
    rules = rules or {}
    grids = [Grid(10, True, reach / 512) for reach in reaches.values()] + [rule.word for rule in rules.values()]
    out, none = Grid(8, True, force / 127), np.zeros(0, np.int32)
    used = [
        (i, grid, round(gain * grid.scale / out.scale * 64))
        for i, (gain, grid) in enumerate(zip(gains, grids, strict=True))
        if gain
    ]
    return Circuit(
        sensors=tuple(Sensor(name, -reach, reach, 0.0, reach / 3) for name, reach in reaches.items()),
        registers=tuple(Register(name, -np.inf, np.inf, 0.0, 0.1, rule=rule) for name, rule in rules.items()),
        bit_sensors=none,
        bit_thresholds=none.astype(np.float32),
        layers=(Layer(none.reshape(0, 6), none.astype(np.uint64)),),
        groups=(Group(none, np.array([32.0 + sum(weight * grid.lowest for _, grid, weight in used)])),),
        actions=(Action("u", -force, force, (0,), direct=Direct(0, 6, -127, 127, out)),),
        observation_shapes=((None, (len(reaches),)),),
        action_shape=(1,),
        codes=tuple(Code.of_words(i, grid) for i, grid, _ in used),
        sums=(Sum(tuple(Term(code, 0, weight) for code, (_, _, weight) in enumerate(used))),),
    )


def fenced(circuit: Circuit, source: int, low: float, high: float, push: float) -> Circuit:
    """Add guards that push the first action down above ``high``, and up below ``low``."""
    down = Guard(f"down {source}", (Bound(source, low=high),), (Limit(0, high=-push),))
    up = Guard(f"up {source}", (Bound(source, high=low),), (Limit(0, low=push),))
    return replace(circuit, guards=(*circuit.guards, down, up))


def random_equation(rng: np.random.Generator, names: list[str], depth: int) -> str:
    """Draw one that has a value everywhere. Every function occurs in some."""
    if not depth:
        return str(rng.choice([*names, *names, f"{rng.uniform(-3, 3):.2f}", "0.1", "pi"]))
    a, b, c = (f"({random_equation(rng, names, depth - 1 - (rng.random() < 0.3 and depth > 1))})" for _ in range(3))
    shapes = (
        f"{a} + {b}; {a} - 0.1 * {a}; {a} * {b}; {a} * {b} - {a}; {a} / (1.3 + {b}^2); {a}^2 - {a}; {a}**3; -{a}^2; "
        f"abs{a} - {a}; min({a}, {b}) - {b}; max({a}, {b}, {c}); clip({a}, -0.3, 0.7) - {a}; sqrt(abs{a}) - {a}; "
        f"exp(tanh{a}) - {a}; log(0.2 + {a}^2) + {a}; sin{a} - {a}; cos(7 * {a}) * {a}; tan(atan{a} / 2) - {a}; "
        f"asin(tanh{a}) - {a}; acos(sin{a}); sign{a} * {b}; floor{a} - {a}; ceil{a}; round{a}; abs{a}^1.5 - {a}; "
        f"(1 + {a}^2)^(-0.3) + {a}; (1.1 + cos{a})^sin{b}; sinh(cos{a}) + cosh(sin{a}); {a} - 1 / (2 + sin{a})"
    )
    return str(rng.choice(shapes.split("; ")))
