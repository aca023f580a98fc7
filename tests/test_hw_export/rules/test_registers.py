"""Rules, guards and the report on circuits with memory, held against whole episodes."""

import warnings
from math import inf

import numpy as np
import pytest
from random_circuits import linear_circuit, random_circuit, random_interface

from hw_export import ExportError, ExportWarning, export
from hw_export.ports import Answers
from hw_export.ports.interface import sensor_values
from hw_export.rules import check, read_rules, sensitivity
from hw_export.rules.claim import claim_of
from hw_export.rules.device import Device
from hw_export.rules.verdicts import decide
from zoo_plugins.cli import main
from zoo_plugins.report import make_report

RISING = [{"name": "rising", "when": {"volts_change": [0.05, inf]}, "then": {"duty": [0, 0.25]}}]


def episode(steps=200):
    rng = np.random.default_rng(0)
    return np.stack([3 + rng.normal(0, 0.03, steps), np.full(steps, 3.05), np.ones(steps)], axis=1)


def played(circuit, states):
    actions, state = [], None
    for row in states:
        action, state = circuit.predict(row, state)
        actions.append(action[0])
    return np.array(actions)


@pytest.mark.parametrize("kind", ["int", "float32"])
@pytest.mark.parametrize("seed", range(6))
def test_no_episode_leaves_the_proved_bounds(seed, kind):
    more = {
        "sums": seed % 2,
        "guards": seed % 3,
        "direct": bool(seed % 2),
        "rates": 2 * (seed > 3),
        "brought": seed == 5,
    }
    circuit = random_circuit(seed, sensors=3, registers=4, **more)
    interface, rng = random_interface(circuit, kind, seed), np.random.default_rng(seed)
    device, answers = Device(circuit, interface), Answers(circuit, interface)
    states = device.means[:3] + device.spreads[:3] * rng.normal(0, 2, (300, 3))
    words = answers.readings(device.design.words(states), rng.random(300) < 0.05)
    readings = words.astype(np.uint32).view(np.float32).astype(np.float64)
    np.testing.assert_array_equal(readings[:, :3], sensor_values(interface, device.design.words(states)))
    actions = interface.outputs[0].value(answers.of_readings(words)[0][:, 0])
    middle = float(np.median(readings[:, 3]))
    then = {0: {"one_of": [0]} if circuit.actions[0].discrete else [-1e30, 1e30]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExportWarning)
        (rule,) = read_rules([{"when": {3: [middle, inf]}, "then": then}], circuit, interface)
    result = decide(claim_of(rule, device, ["a"] * 9), device, np.zeros((0, len(device.means))), inf)
    (low, high), inside = result.bounds["a"], actions[readings[:, 3] >= middle]
    assert result.exact and low - 1e-9 <= inside.min() and inside.max() <= high + 1e-9


def test_a_guard_on_a_register_is_proved_and_acts_in_episodes(tmp_path, capsys):
    circuit, states = linear_circuit(), episode()
    rising = np.diff(states[:, 0], prepend=states[0, 0]) > 0.052
    (result,) = check(circuit, RISING, observations=states, exact_bounds=False)
    assert result.verdict == "violated" and len(result.counterexample) == 5
    assert result.violating >= (played(circuit, states)[rising] > 0.25).sum() > 0
    guarded = export(circuit, tmp_path / "hw", guard=RISING).circuit
    assert played(guarded, states)[rising].max() <= 0.25 < played(guarded, states)[~rising].max()
    assert [check(model, RISING, exact_bounds=False)[0].verdict for model in (guarded, tmp_path / "hw")] == [
        "proved"
    ] * 2
    (tmp_path / "rules.yml").write_text("- {when: {integral_0: [-1, 0]}, then: {duty: [0, 0.5]}}")
    assert main(["check", str(tmp_path / "hw"), str(tmp_path / "rules.yml"), "--verdicts-only"]) == 3
    assert "integral_0=" in capsys.readouterr().out


def test_a_range_that_a_register_cannot_hold_is_refused():
    with pytest.raises(ExportError, match=r"integral_0, which holds -13.2 to"):
        check(linear_circuit(), [{"when": {"integral_0": [14, 15]}, "then": {"duty": [0, 0.5]}}])


def test_an_error_of_a_sensor_reaches_the_action_through_the_registers_too():
    circuit, states = linear_circuit(8), episode(3)
    (move,) = sensitivity(circuit, {"volts": 0.05}, observations=states)
    disturbed = states + np.array([[0, 0, 0], [0, 0, 0], [-0.05, 0, 0]])
    assert 0 < played(circuit, disturbed)[-1] - played(circuit, states)[-1] <= move.bound < 0.2


def test_the_report_gives_a_direct_path_as_a_law_that_predicts_the_action():
    circuit, states = linear_circuit(), episode(2)
    report = make_report(circuit)
    readings = circuit.recall(np.float32(states[1:]), circuit.predict(states[0])[1])[0][0]
    (law,) = report.actions
    duty = law.constant + sum(gain * readings[i] for i, gain in law.gains.items())
    assert 0 < duty < 1 and abs(duty - played(circuit, states)[1]) < 0.01
    assert report.unread == [2] and "the total of goal - volts" in report.html()


@pytest.mark.parametrize("seed", range(4))
def test_a_sensor_that_the_report_calls_unread_changes_no_episode(seed):
    circuit, rng = random_circuit(seed, sensors=12, registers=6, sums=1, direct=True), np.random.default_rng(seed)
    report, states = make_report(circuit), Device(circuit).means[:12] + rng.normal(0, 1, (40, 12))
    other = states.copy()
    other[:, report.unread] = rng.normal(0, 100, (40, len(report.unread)))
    np.testing.assert_array_equal(played(circuit, states), played(circuit, other))
    assert "Registers" in report.html()
