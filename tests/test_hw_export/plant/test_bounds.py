"""Bounds on equations, held against arithmetic with 60 digits, and bounds on a circuit, held against its answers."""

import re
from dataclasses import replace
from itertools import pairwise

import mpmath
import numpy as np
import pytest
from random_circuits import random_circuit, random_interface
from random_plants import law, random_equation

from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Change, Earlier
from hw_export.plant.action_bounds import ActionBounds
from hw_export.plant.closed_loop import ClosedLoop, can_follow
from hw_export.plant.loop import Loop
from hw_export.plant.plant_file import read_plant
from hw_export.plant.trajectory import Controller, read

CIRCUIT = law({"x": 2, "y": 2}, [-1, -1])
EXACT = {name: getattr(mpmath, name) for name in re.findall(r"\w+", "sqrt exp log sin cos tan asin acos atan sinh")}
EXACT |= {"cosh": mpmath.cosh, "tanh": mpmath.tanh, "sign": mpmath.sign, "floor": mpmath.floor, "ceil": mpmath.ceil}
EXACT |= {"round": mpmath.nint, "pi": mpmath.pi, "clip": lambda x, low, high: min(max(x, low), high), "mpf": mpmath.mpf}


def plant_of(equation, **more):
    fields = {"keep": {"x": [-9, 9]}, "start": {"x": 0, "y": 0}, "unknown": {"w": [0.1, 0.7]}}
    return read_plant({"plant": fields | {"next": {"x": equation, "y": "y"}} | more}, CIRCUIT)


def exactly(equation, *values):
    """Let Python read the test's own equation, with each decimal as it is written."""
    text = re.sub(r"\d[\d.]*(e-?\d+)?", r"mpf('\g<0>')", equation).replace("^", "**")
    return eval(text, EXACT | dict(zip("xyuw", map(mpmath.mpf, values), strict=True)))


@pytest.mark.parametrize("seed", range(4))
def test_ranges_and_forms_hold_the_exact_value(seed):
    rng, widths = np.random.default_rng(seed), []
    for _ in range(20):
        plant = plant_of(equation := random_equation(rng, list("xyuw"), rng.integers(1, 4)))
        radii = rng.choice([0, 1e-15, 1e-7, 0.01, 0.3, 3], (8, 1)) * rng.random((8, 3)) * [1, 1, 0.1]
        centres = rng.uniform(-1, 1, (8, 3)) * [3, 3, 0.5] * (rng.random((8, 3)) < 0.9)
        low, high = centres - radii, centres + radii
        box = low[:, :2], high[:, :2], low[:, 2:], high[:, 2:]
        least, most = plant.step(*box, parts=int(rng.choice([1, 4])))
        for row, shares in zip(np.arange(32) % 8, rng.uniform(-0.5, 1.5, (32, 4)).clip(0, 1), strict=True):
            ends = np.vstack([np.c_[low[row], high[row]], plant.unknown])
            point = (ends[:, 0] + shares * np.ptp(ends, axis=1)).clip(*ends.T)
            form = plant.stepping.forms(list(map(tuple, ends)))[0]
            with mpmath.workdps(60):
                value, slack = exactly(equation, *point), mpmath.mpf("1e-50")
                assert least[row, 0] <= value + slack and value - slack <= most[row, 0], equation
                spans = [(mpmath.mpf(z) - a, mpmath.mpf(b) - a) for z, (a, b) in zip(point, ends, strict=True)]
                units = [2 * part / whole - 1 if whole else mpmath.mpf(0) for part, whole in spans]
                line = mpmath.mpf(float(form.centre)) + sum(float(slope) * units[i] for i, slope in form.slopes.items())
                assert abs(value - line) <= float(form.error) + slack, equation
        widths += (most - least)[:, 0].tolist()
    assert np.isfinite(widths).all() and np.quantile(widths, 0.1) < 1e-6


@pytest.mark.parametrize("equation", ["0.1", "x + 0.1 - x", "0.1 * x", "x / 3", "pi", "1e-30 + x", "exp(x)", "x^0.1"])
def test_decimals_and_functions_round_outward(equation):
    plant = plant_of(equation, keep={"x": [0, 9]})
    ((low, _),), ((high, _),) = plant.step(*np.ones((2, 1, 2)), *np.zeros((2, 1, 1)))
    with mpmath.workdps(60):
        assert low < exactly(equation, 1, 1, 0, 0) < high < low + 1e-10


@pytest.mark.parametrize(
    ("equation", "low", "high", "expected"),
    [
        ("x - 0.1 * x", 1, np.inf, (0.9, np.inf)),
        ("x - 0.1 * sin(x)", 0, 0.1, (0, 0.09)),
        ("x - w * x / 10", 5, 6, (4.65, 5.94)),
        ("1 / (1 + x^2) + 0 * y", -np.inf, np.inf, (0, 1)),
        ("sin(x) * tanh(x) + atan(x) * 0", -np.inf, np.inf, (-1, 1)),
        ("exp(x * x)", 30, 40, (1.797e308, np.inf)),
        ("cos(x)", 6, 7, (0.7539, 1)),
    ],
)
def test_bounds_are_tight_and_bear_infinite_ends(equation, low, high, expected):
    found = plant_of(equation).step(np.array([[low, -np.inf]]), np.array([[high, np.inf]]), *np.zeros((2, 1, 1)), 8)
    assert (found[0][0, 0], found[1][0, 0]) == pytest.approx(expected, rel=2e-3, abs=1e-3)


@pytest.mark.parametrize("seed", range(24))
def test_action_bounds_hold_every_answer_and_are_exact_at_points(seed):
    rng = np.random.default_rng(seed)
    circuit = random_circuit(seed, sums=seed % 3, guards=seed % 5, direct=seed % 4 == 3)
    if seed % 2:  # Guards that contradict each other.
        others = random_circuit(seed, sums=seed % 3, guards=3, direct=seed % 4 == 3).guards
        flipped = [tuple(replace(own, low=own.low + 0.5, high=own.high + 0.5) for own in g.then) for g in others]
        circuit = replace(
            circuit, guards=(*circuit.guards, *(replace(g, then=t) for g, t in zip(others, flipped, strict=True)))
        )
    means, stds = np.array([(own.mean, own.std or 1) for own in circuit.sensors]).T
    points = (means + 2 * stds * rng.normal(size=(400, len(means)))).astype(np.float32)
    low, high = (points + sign * stds * rng.choice([0, 0.1, 2, 1e30], points.shape) for sign in (-1, 1))
    bounds, actions = ActionBounds(circuit), circuit.clamp(points, circuit.free_actions(points))
    least, most = bounds(low.astype(np.float32), high.astype(np.float32), halvings=seed % 4)
    assert (least <= actions).all() and (actions <= most).all()
    if not seed % 2 and all((np.diff(group.table) >= 0).all() for group in circuit.groups):
        np.testing.assert_array_equal(bounds(points, points), [actions, actions])


@pytest.mark.parametrize("seed", range(24))
def test_a_box_of_states_and_registers_holds_the_next_step_of_an_episode(seed):
    rng = np.random.default_rng(seed)
    circuit = random_circuit(
        seed,
        2,
        actions=1,
        awkward=False,
        sums=seed % 2,
        guards=2,
        registers=5,
        rates=2 * (seed % 5 < 2),
        direct=seed % 3 == 0,
    )
    interface = None if seed % 4 == 0 else random_interface(circuit, "float32" if seed % 8 == 1 else "int", seed)
    (first, second), push = circuit.sensors, f"tanh(action_0 - {circuit.actions[0].high / 3})"
    steps = {"obs_0": f"obs_0 + 0.2 * ({first.mean} - obs_0) + {first.std} * ({push} + w)", "h": "0.8 * h + w"}
    fields = {
        "keep": {"h": [-99, 99]},
        "start": {"obs_0": first.mean, "h": 0},
        "unknown": {"w": [-2, 2]},
        "next": steps,
    }
    fields |= {"sensors": {"obs_1": f"{second.mean} + {second.std} * h"}, "noise": {"obs_0": 0.01}, "delay": seed % 3}
    loop = Loop(plant := read_plant({"plant": fields}, circuit, interface), circuit, interface)
    followed = [number for number in loop.rules if can_follow(loop, number)]
    closed, controller = ClosedLoop(loop, followed, 1, 1), Controller(circuit, interface)
    states, memory, rows = rng.uniform(*plant.start.T, (64, len(plant.states))), None, []
    for _ in range(8):
        luck = rng.uniform(-1.5, 1.5, (64, 3)).clip(-1, 1) * [2, 0.01, 0]
        readings = read(plant, states, luck)
        seen = np.array([loop.seen(i, own) for i, own in enumerate(readings.T)]).T
        registers = loop.device.whole.recall(seen, memory)[0]
        actions, memory = controller.act(readings, memory)
        assert (plant.actions[:, 0] <= actions).all() and (actions <= plant.actions[:, 1]).all()
        least, most = loop.readings(states, states, not rows)
        for i in loop.rules:
            assert (loop.seen(i, least[:, i]) <= registers[:, i]).all()
            assert (registers[:, i] <= loop.seen(i, most[:, i])).all()
        held = [registers[:, i] if isinstance(loop.rules[i], Earlier) else memory.held[:, i - 2] for i in followed]
        rows.append(np.c_[states, np.transpose(held)])
        states = plant.advance(states, actions, luck[:, :1])
    begun = closed.begin(*[rows[0][:, : len(plant.states)]] * 2)
    assert (begun[0] <= rows[0]).all() and (rows[0] <= begun[1]).all()
    for step, (now, after) in enumerate(pairwise(rows)):
        width = rng.choice([0, 0, 0.02, 1], now.shape) * ~np.isin(np.arange(now.shape[1]), list(plant.pending))
        low, high = closed.step(now - width, now + width, step == 0)
        assert (low <= after + 1e-9).all() and (after - 1e-9 <= high).all()
        assert np.isfinite(high - low).all()


def test_a_change_is_followed_closely_until_its_word_saturates():
    circuit = law({"x": 2}, [0, 1], rules={"dx": Change(0, Grid(10, True, 1 / 256))})
    plant = read_plant({"plant": {"keep": {"x": [-9, 9]}, "start": {"x": 0}, "next": {"x": "x + 0.25"}}}, circuit)
    closed = ClosedLoop(Loop(plant, circuit, None), [1], 0, 1)
    low, high = closed.step(np.array([[-1.0, 0], [1, 0]]), np.array([[1.0, 0], [3, 0]]))
    assert low[:, 1] == pytest.approx([63, -1], abs=1) and high[:, 1] == pytest.approx([65, 65], abs=1)
