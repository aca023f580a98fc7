"""Rules on how fast an action changes: reading them, deciding them against every pair of words, and enforcing them."""

import re
import warnings
from dataclasses import replace
from itertools import product
from math import inf
from pathlib import Path

import numpy as np
import pytest
from random_circuits import linear_circuit, played, random_circuit, random_interface

from hw_export import ExportError, ExportWarning, export, load_circuit
from hw_export.circuit import Sum, Term
from hw_export.circuit.json_text import checksum
from hw_export.cli import main
from hw_export.exporter import stages
from hw_export.ports import Answers
from hw_export.rules import check, read_rules
from hw_export.rules.changes.verdicts import decide_changes
from hw_export.rules.claim import claim_of
from hw_export.rules.device import Device
from hw_export.rules.guard import add_guards

DATA = Path(__file__).parents[2] / "data"
PLAIN = load_circuit(DATA / "circuit_v1.json")
SLOW = {"name": "slow", "then": {"torque_change": [-0.5, 0.1]}}
EASE_OFF = {"name": "ease off", "when": {"angle": [0.5, inf]}, "then": {"torque": [-inf, 0]}}


@pytest.fixture(autouse=True)
def few_vectors_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "VECTORS", 200)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("seed", [0, 3, 4, 6, 7, 8, 9, 11])
def test_the_verdict_turns_where_the_words_of_every_episode_say(seed):
    more = {"registers": seed % 3 * 2, "guards": seed % 2 * 2, "rates": int(seed > 6), "direct": seed % 4 == 1}
    circuit = random_circuit(seed, 2, 3, [6], 3, 1, discrete=False, awkward=False, **more)
    interface = replace(random_interface(circuit, bits=3), outputs=random_interface(circuit, bits=6).outputs)
    device, answers, port = Device(circuit, interface), Answers(circuit, interface), interface.outputs[0]
    lowest = float(interface.inputs[0].value(0))

    def changes(episodes):
        """Map words ``[steps, episodes, sensors]`` to the changes in the region, in the steps of the port."""
        state, words = None, []
        for step in episodes:
            outputs, _, state = answers.step(step, state)
            words.append(outputs[:, 0])
        return (-1) ** seed * np.diff(words, axis=0)[episodes[1:, :, 0] >= 0]

    def decided(steps):
        limits = [-inf, steps * port.scale] if seed % 2 == 0 else [-steps * port.scale, inf]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExportWarning)
            (rule,) = read_rules([{"when": {0: [lowest, inf]}, "then": {"0_change": limits}}], circuit, interface)
        none = np.zeros((0, len(circuit.readings)))
        return decide_changes(claim_of(rule, device, ["a"]), device, none, np.zeros(0, bool), inf, False)

    every = np.array(list(product(range(-4, 4), repeat=4))).reshape(-1, 2, 2).swapaxes(0, 1)
    steps = changes(every).max()
    result = decided(steps - 1)
    assert steps > 0 and result.verdict == "violated" and result.from_reset
    sensors = np.array([result.previous[:2], result.counterexample[:2]])
    assert changes(device.design.words(sensors)[:, None]).tolist() == [steps]
    while (result := decided(steps)).verdict == "violated":
        assert circuit.registers and not result.from_reset
        steps = round(abs(result.actions["a_change"]) / port.scale)
    assert result.verdict == "proved"
    assert changes(np.random.default_rng(seed).integers(-4, 4, (30, 200, 2))).max() <= steps


def test_an_integrator_is_proved_slow_though_its_action_spans_the_range():
    pid = linear_circuit(bits=4)  # a step adds at most 15 to the integral, and so to the word
    circuit = replace(pid, sums=(Sum((Term(3, 0, 2),)),), groups=(replace(pid.groups[0], table=np.zeros(1)),))
    slow, slower = check(circuit, [{"then": {"duty_change": [-n / 1023, n / 1023]}} for n in (15, 14)])
    assert (slow.verdict, slower.verdict) == ("proved", "violated")
    assert slow.bounds["duty_change"] == pytest.approx((-15 / 1023, 15 / 1023), abs=1e-6)
    change = np.diff(played(circuit, [slower.previous[:3], slower.counterexample[:3]])[:, 0])
    assert slower.from_reset and change == slower.actions["duty_change"] and abs(change) > 14.5 / 1023


def test_recorded_steps_are_counted_and_a_rule_may_hold_both_kinds_of_limit():
    states = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    actions, inside = played(PLAIN, states)[:, 0], states[:, 0] >= 0
    rule = {"when": {"angle": [0, inf]}, "then": {"torque_change": [-inf, 1], "torque": [-1.5, inf]}}
    (result,) = check(PLAIN, [rule], observations=states)
    assert result.violating == (inside & ((np.diff(actions, prepend=inf) > 1) | (actions < -1.5))).sum() > 0
    assert result.exact and result.bounds == {"torque": (-2, 2), "torque_change": (-4, 4)}


def test_the_command_enforces_a_rate_and_dropping_it_leaves_the_policy(capsys):
    Path("rules.yml").write_text("rules:\n- {name: slow, then: {torque change: [-0.5, 0.1]}}\n")
    assert main([str(DATA / "circuit_v1.json"), "-o", "hw", "--guard", "rules.yml", "--verify", "--prove"]) == 0
    assert re.search(r"(?s)PASS.*Proved", capsys.readouterr().out)
    assert re.search(
        r"\| slow \| always \| the change of torque in a step from -0.499\d* to 0.099", Path("hw/README.md").read_text()
    )
    actions = played(load_circuit("hw"), [[0.6, 1]] * 25 + [[0, 0]] * 10)[:, 0]
    assert actions[[0, 24, 25, 34]] == pytest.approx([0.1, 2, 1.5, -2], abs=1e-3)
    for model in ("hw", load_circuit("hw"), export("hw", "coarse", action_bits=6).folder):
        (result,) = check(model, "rules.yml")
        assert result.verdict == "proved" and result.exact
    tighter = [{"then": {"torque_change": [-0.49, 0.1]}}, {"then": {"torque": [-2, 2]}}]
    assert [result.verdict for result in check("hw", tighter)] == ["violated", "proved"]
    assert checksum(export("hw", "free", drop="guard=slow").circuit) == checksum(PLAIN)


def test_a_stored_circuit_with_a_rate_opens_and_acts():
    circuit = load_circuit(DATA / "circuit_v4_rates.json")
    assert played(circuit, [[0.6, 1]] * 3 + [[0, 0]] * 2)[:, 0].tolist() == [0.0625, 0.125, 0.1875, -0.3125, -0.8125]


def test_a_range_that_could_force_a_jump_is_refused_unless_the_rate_leaves_room_or_yields():
    with pytest.raises(ExportError, match=r"angle = 0.5: torque was 0.50\d*, 'slow' lets it fall by 0.5.*yields: true"):
        add_guards(PLAIN, [SLOW, EASE_OFF])
    for slow in (
        SLOW | {"when": {"angle": [-inf, 0.49]}},
        {"then": {"torque_change": [-2, 0.1]}},
        SLOW | {"yields": True},
    ):
        guarded = add_guards(PLAIN, [slow, EASE_OFF])
        assert [result.verdict for result in check(guarded, [slow, EASE_OFF], exact_bounds=False)] == ["proved"] * 2
    pushed = add_guards(PLAIN, [SLOW | {"yields": True}, EASE_OFF | {"then": {"torque": [1, 2]}}])
    (result,) = check(pushed, [SLOW], exact_bounds=False)
    assert result.verdict == "violated" and result.actions["torque_change"] > 0.1


def test_an_action_that_has_no_zero_starts_within_its_bounds():
    Path("io.yml").write_text("outputs:\n- {name: torque, bits: 8, signed: false, scale: 0.05}\n")
    group, action = PLAIN.groups[0], replace(PLAIN.actions[0], low=3.0, high=7.0)
    circuit = replace(PLAIN, groups=(replace(group, table=group.table + 5),), actions=(action,))
    guarded = export(circuit, "hw", io="io.yml", guard=[SLOW]).circuit
    assert played(guarded, [[0.6, 1]] * 3)[:, 0] == pytest.approx([3, 3.1, 3.2])
    assert check("hw", [SLOW])[0].verdict == "proved"


def test_a_jump_to_or_from_the_safe_action_is_a_change_too():
    rise = {"name": "slow", "then": {"duty_change": [-inf, 0.01]}}
    both, pid = rise | {"then": {"duty_change": [-0.5, 0.01]}}, linear_circuit(bits=4)
    for rule, safe in (both, 0), (rise, 0.5):
        with pytest.raises(ExportError, match="add --safe-overrides 'slow'"):
            export(pid, "hw", guard=[rule], safe_action=safe)
    export(pid, "hw", guard=[rise], safe_action=0)
    assert [(own.verdict, own.safe_action) for own in check("hw", [rise])] == [("proved", None)]
    export(pid, "both", guard=[both], safe_action=0, safe_overrides=["slow"])
    results = check("both", [both, both | {"name": "other"}])
    assert [(own.verdict, own.safe_action) for own in results] == [("proved", {"duty": 0}), ("violated", {"duty": 0})]


@pytest.mark.parametrize(
    ("rule", "options", "cause"),
    [
        ({"then": {"torque_change": 0.1}}, {}, r"stay as it is.*\[-0.1, 0.1\]"),
        ({"then": {"torque_rate": [-1, 1]}}, {}, "write torque_change"),
        ({"then": {"torque_change": [-1, 0]}}, {}, "never lets its action move one way"),
        ({"then": {"torque": [-1, 0]}, "yields": True}, {}, "only a limit on a change can yield"),
        (SLOW | {"yields": "perhaps"}, {}, "true or false"),
        (SLOW, {"action_bits": 5}, "rise by 0.1, which is less than its word's step of 0.133"),
        (SLOW, {"action_bits": 32}, "at most 16 bits"),
        (SLOW, {"input": "bits"}, "--input bits"),
        (SLOW, {"pipeline": 0}, "combinational"),
    ],
)
def test_what_cannot_be_kept_is_refused_and_nothing_is_written(rule, options, cause):
    with pytest.raises(ExportError, match=cause):
        export(PLAIN, "hw", guard=[rule], **options)
    assert not Path("hw").exists()


def test_the_change_of_a_discrete_action_is_refused():
    with pytest.raises(ExportError, match="action_0 is discrete"):
        check(random_circuit(0, discrete=True, awkward=False), [{"then": {"action_0_change": [-1, 1]}}])
