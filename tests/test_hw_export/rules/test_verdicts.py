"""Every verdict, bound and counterexample against brute force."""

import os
import warnings
from dataclasses import replace
from itertools import count, product
from math import inf

import numpy as np
import pytest
from brute_force import act, every_action, random_box, small_design

from hw_export import ExportError, ExportWarning
from hw_export.circuit import Bound, Guard, Limit
from hw_export.rules import read_rules
from hw_export.rules.claim import claim_of
from hw_export.rules.cover import source_boxes
from hw_export.rules.device import Device
from hw_export.rules.guard.clashes import common_state
from hw_export.rules.moves import worst_moves
from hw_export.rules.names import Names, slopes_of
from hw_export.rules.rule import Rule, SumRange
from hw_export.rules.sat import adders, solver
from hw_export.rules.search import Search
from hw_export.rules.simplex import Conflict, point_within
from hw_export.rules.verdicts import decide

SEEDS = int(os.environ.get("RULES_SEEDS", 8))  # set it higher for a thorough run
DESIGNS = pytest.mark.parametrize(("sums", "guards", "words"), list(product((0, 3), (0, 3), (False, True))))


def run(circuit, interface, rule, seconds=inf, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExportWarning)
        (read,) = read_rules([rule], circuit, interface)
    device = Device(circuit, interface)
    claim = claim_of(read, device, Names(circuit).actions.names)
    return decide(claim, device, np.zeros((0, len(circuit.sensors))), seconds, **options)


def vary_search(monkeypatch, seed):
    """Samples would hide a wrong proof by finding the extreme first, and small sums would never need binary adders."""
    monkeypatch.undo()
    if seed % 4:
        monkeypatch.setattr(Search, "sample", lambda *_: None)
        monkeypatch.setattr(Search, "climb", lambda *_: None)
    if seed % 3 == 0:
        monkeypatch.setattr(adders, "PAIRS_A_TERM", -1)
        monkeypatch.setattr(adders, "ROUGH_STEPS", 1 + seed % 5)


def demands(rng, circuit, actions):
    """Return a `then` that just holds, or with one of its extremes or choices taken away; and a test of it."""
    then, allowed = {}, []
    for index, action in enumerate(circuit.actions):
        values = np.unique(actions[:, index])
        if action.discrete:
            kept = np.delete(values, rng.integers(len(values))) if len(values) > 1 and rng.random() < 0.4 else values
            then[index] = {"one_of": kept}
        else:
            apart = values[np.append(True, np.diff(values) > 1e-5)]
            middles = (apart[1:] + apart[:-1]) / 2
            low = middles[0] if len(middles) and rng.random() < 0.2 else rng.choice([values[0], -inf])
            high = middles[-1] if len(middles) and rng.random() < 0.2 else rng.choice([values[-1], inf])
            then[index], kept = [low, high], values[(values >= low) & (values <= high)]
        allowed.append(kept)
    return then, lambda found: np.all([np.isin(*pair) for pair in zip(found.T, allowed, strict=True)])


def compare(rng, circuit, interface, when, box, actions):
    then, keeps = demands(rng, circuit, actions)
    result = run(circuit, interface, {"when": when, "then": then})
    assert result.verdict == ("proved" if keeps(actions) else "violated")
    assert result.exact and list(result.bounds.values()) == list(zip(actions.min(0), actions.max(0), strict=True))
    assert run(circuit, interface, {"when": when, "then": then}, exact_bounds=False).verdict == result.verdict
    assert (result.counterexample is None) == (result.verdict == "proved")
    if result.counterexample:
        replayed = act(circuit, interface, np.array([result.counterexample]))
        assert not keeps(replayed) and list(result.actions.values()) == replayed[0].tolist()
        for value, (low, high), sensor in zip(result.counterexample, box, circuit.sensors, strict=True):
            assert low <= value <= high and (not sensor.integer or value in range(sensor.low, sensor.high + 1))
    return result


@DESIGNS
def test_verdicts_and_bounds_equal_brute_force(sums, guards, words, monkeypatch):
    verdicts = set()
    for seed in range(SEEDS):
        vary_search(monkeypatch, seed)
        rng, (circuit, interface) = np.random.default_rng(seed), small_design(seed, sums, guards, words)
        box = random_box(rng, circuit, interface)
        actions = every_action(circuit, interface, box)
        verdicts.add(compare(rng, circuit, interface, dict(enumerate(box)), box, actions).verdict)
    assert verdicts == {"proved", "violated"}


def random_sum(rng, circuit):
    """Return one of the circuit's own sums if it has any, or else two sensors; and a range near its mean."""
    spreads, weights = np.array([sensor.std or 1e-4 for sensor in circuit.sensors]), np.zeros(len(circuit.sensors))
    if circuit.sums and len(slopes := slopes_of(circuit, circuit.sums[0])) > 1:
        weights[list(slopes)] = np.array(list(slopes.values())) * rng.choice([-0.37, 2])
    else:
        weights[:2] = rng.choice([-1.3, 0.7], 2) / spreads[:2]
    middle = weights @ [sensor.mean for sensor in circuit.sensors]
    low, high = np.sort(middle + np.linalg.norm(weights * spreads) * rng.standard_normal(2)).tolist()
    return weights, [(low, high), (low, inf), (-inf, high), (low, low + (high - low) / 100)][rng.integers(4)]


@pytest.mark.parametrize(("sums", "words"), list(product((0, 2), (False, True))))
def test_rules_on_true_sums_equal_brute_force(sums, words, monkeypatch):
    decided = 0
    for seed in range(SEEDS):
        vary_search(monkeypatch, seed)
        rng, (circuit, interface) = np.random.default_rng(seed), small_design(seed, sums, seed % 2, words)
        box, (weights, limits) = random_box(rng, circuit, interface), random_sum(rng, circuit)
        formula = "".join(f"{weight:+.17g} obs_{i}" for i, weight in enumerate(weights) if weight)
        when, actions = dict(enumerate(box)) | {formula: limits}, every_action(circuit, interface, box, weights, limits)
        if actions is None:
            with pytest.raises(ExportError, match="in all the ranges"):
                run(circuit, interface, {"when": when, "then": {0: 0}})
        elif state := compare(rng, circuit, interface, when, box, actions).counterexample:
            slack = 1e-12 * np.abs(weights * state).sum()
            assert limits[0] - slack <= weights @ state <= limits[1] + slack
        decided += actions is not None
    assert decided > SEEDS / 3


def test_a_guard_on_a_sum_covers_the_true_sum_however_it_saturates():
    covered = 0
    for seed in range(4 * SEEDS):
        rng, (circuit, _) = np.random.default_rng(seed), small_design(seed, 2, 0, False)
        weights, limits = random_sum(rng, circuit)
        if len(slopes_of(circuit, circuit.sums[0])) < 2:
            continue
        own = SumRange(tuple((i, weight) for i, weight in enumerate(weights.tolist()) if weight), *limits)
        boxes = source_boxes(Rule("", (), (own,)), Device(circuit), [len(circuit.sensors)])
        whens = [tuple(Bound(i, *ends) for i, ends in box.items()) for box in boxes]
        guarded = replace(circuit, guards=tuple(Guard("", when, (Limit(0),)) for when in whens))
        means, spreads = np.array([(sensor.mean, sensor.std or 1e-4) for sensor in circuit.sensors]).T
        states = means + spreads * rng.standard_normal((4000, len(means))) * rng.choice([1, 3, 30], (4000, 1))
        if circuit.sensors[0].integer:
            states[:, 0] = states[:, 0].round().clip(circuit.sensors[0].low, circuit.sensors[0].high)
        # Move one sensor until the sum is just inside an end of its range.
        last, end = own.weights[-1][0], limits[0] if limits[0] > -inf else limits[1]
        states[:2000, last] += (end - states[:2000] @ weights) / weights[last]
        states = states[(states @ weights >= limits[0]) & (states @ weights <= limits[1])]
        assert guarded.regions(states.astype(np.float32)).any(axis=1).all()
        covered += len(states)
    assert covered > 1000 * SEEDS


def test_the_simplex_finds_a_point_or_names_the_sensors_that_forbid_one():
    rng, grid, outcomes = np.random.default_rng(0), np.array(list(product(np.arange(-4, 4.5, 0.5), repeat=3))), set()
    for _ in range(300):
        rows, (low, high) = rng.integers(-2, 3, (3, 3)), np.sort(rng.integers(-3, 4, (2, 3)), axis=0).astype(float)
        limits = np.sort(rng.integers(-6, 7, (2, 3)), axis=0).astype(float)
        sums = [
            SumRange(tuple((i, w) for i, w in enumerate(row) if w), *ends)
            for row, ends in zip(rows.tolist(), limits.T.tolist(), strict=True)
        ]
        found = point_within(low, high, sums, rng.normal(size=3))
        if isinstance(found, Conflict):
            fits = ((grid @ rows.T >= limits[0]) & (grid @ rows.T <= limits[1])).all(axis=1)
            fits &= (grid >= low)[:, found.lower].all(axis=1) & (grid <= high)[:, found.higher].all(axis=1)
            assert not fits.any()
        else:
            assert (found.clip(low, high) == found).all() and np.allclose((rows @ found).clip(*limits), rows @ found)
        outcomes.add(type(found))
    assert len(outcomes) == 2


def test_a_time_limit_gives_sound_bounds_and_never_a_wrong_verdict(monkeypatch):
    """The clock ticks whenever it is read, so each limit stops the search at another place."""
    monkeypatch.setattr(solver.time, "process_time", count().__next__)
    monkeypatch.setattr(Search, "climb", lambda *_: None)
    monkeypatch.setattr(Search.sample, "__defaults__", (1,))
    outcomes = set()
    for seed in range(SEEDS // 2):
        rng, (circuit, _) = np.random.default_rng(seed), small_design(seed, 2, seed % 2, False)
        box = random_box(rng, circuit, None)
        actions = every_action(circuit, None, box)
        then, keeps = demands(rng, circuit, actions)
        for ticks in (1, 6, 12, 20, 30, 50):
            result = run(circuit, None, {"when": dict(enumerate(box)), "then": then}, ticks)
            assert result.verdict in ("undecided", "proved" if keeps(actions) else "violated")
            for column, (low, high), seen in zip(
                actions.T, result.bounds.values(), result.reached.values(), strict=True
            ):
                assert low <= column.min() <= seen[0] <= seen[1] <= column.max() <= high
            outcomes.add((result.verdict, result.exact))
    assert {("undecided", False), ("proved", False), ("proved", True)} <= outcomes


@DESIGNS
def test_the_worst_moves_equal_brute_force(sums, guards, words, monkeypatch):
    for seed in range(SEEDS // 4):
        vary_search(monkeypatch, seed)
        rng, (circuit, interface) = np.random.default_rng(seed), small_design(seed, sums, guards, words)
        means, spreads, whole = np.array([(s.mean, s.std or 1e-4, s.integer) for s in circuit.sensors]).T
        states = np.where(whole, means.round(), means + spreads * rng.standard_normal((4, len(means))))
        errors = np.where(whole, 1, spreads * rng.uniform(0, 0.4, len(means)))
        boxes = np.stack([states - errors, states + errors], axis=2)
        around = zip(boxes, act(circuit, interface, states), strict=True)
        worst = np.max([np.abs(every_action(circuit, interface, box) - usual).max(0) for box, usual in around], axis=0)
        moves = worst_moves(Device(circuit, interface), Names(circuit).actions.names, states, errors, inf)
        assert [move.bound for move in moves] == [move.reached for move in moves] == worst.tolist()
        for index, move in enumerate(moves):
            pair = np.array([move.state, move.disturbed])
            assert np.ptp(act(circuit, interface, pair)[:, index]) == move.reached
            assert (pair[1] == pair[1].clip(pair[0] - errors, pair[0] + errors)).all()


def test_guards_have_a_common_state_exactly_when_brute_force_finds_one():
    outcomes = set()
    for seed in range(0, 4 * SEEDS, 2):
        circuit, interface = small_design(seed, 2, 3, words=True)
        sensors = tuple(replace(sensor, integer=False) for sensor in circuit.sensors)
        device = Device(replace(circuit, sensors=sensors), interface)
        regions = device.design.thermometer.regions[-3:]
        fitted = replace(device.circuit, guards=tuple(region.guard for region in regions))
        values = np.meshgrid(*(port.value(np.arange(port.lowest, port.highest + 1)) for port in interface.inputs))
        exists = fitted.regions(np.stack(values, axis=-1).reshape(-1, len(values))).all(axis=1).any()
        state = common_state(device, [region.bits for region in regions])
        assert (state is not None) == exists and (state is None or fitted.regions(state[None]).all())
        outcomes.add(exists)
    assert len(outcomes) == 2


@pytest.mark.parametrize(("guards", "words"), list(product((0, 2), (False, True))))
def test_direct_paths_equal_brute_force(guards, words, monkeypatch):
    paths = 0
    for seed in range(SEEDS):
        vary_search(monkeypatch, seed)
        rng, (circuit, interface) = np.random.default_rng(seed), small_design(seed, 2, guards, words, direct=True)
        box = random_box(rng, circuit, interface)
        compare(rng, circuit, interface, dict(enumerate(box)), box, every_action(circuit, interface, box))
        paths += any(action.direct for action in circuit.actions)
    assert paths > SEEDS / 3
