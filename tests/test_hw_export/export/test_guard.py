"""--guard as a user meets it: from a rules file to a folder that keeps the rules."""

import json
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from random_circuits import random_circuit
from stable_baselines3 import PPO

from hw_export import ExportError, ExportWarning, export, load_circuit
from hw_export.circuit.carry import carry_guards, guards_alone
from hw_export.cli import main
from hw_export.exporter import stages
from hw_export.ports import output_words, sensor_values
from hw_export.ports.layout import build_interface
from hw_export.rules import check
from hw_export.rules.guard import add_guards, check_guards
from hw_export.sim import simulate
from hw_export.verilog.testbench import read_vectors

DATA = Path(__file__).parents[2] / "data"
PLAIN, WITH_SUMS = DATA / "circuit_v1.json", DATA / "circuit_v2.json"
EASE_OFF = {"name": "ease off", "when": {"angle": [0.15, np.inf]}, "then": {"torque": [-1, 0.3]}}


@pytest.fixture(autouse=True)
def few_vectors_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "VECTORS", 200)
    monkeypatch.chdir(tmp_path)


def rule(name, when, **then):
    return {"name": name, "when": when, "then": then}


def through_words(result, readings):
    inputs, outputs = result.interface.inputs, result.interface.outputs
    words = np.stack([port.quantize(column) for port, column in zip(inputs, np.transpose(readings), strict=True)], 1)
    return outputs[0].value(output_words(result.circuit, result.interface, words)[:, 0])


def test_the_command_guards_verifies_and_proves_and_its_folder_can_be_made_again(capsys, monkeypatch):
    Path("io.yml").write_text("inputs:\n- {index: 0, name: tilt, bits: 8, scale: -0.01}\n")
    Path("rules.yml").write_text("rules:\n- {name: ease off, when: {tilt: [0.15, .inf]}, then: {torque: [-1, 0.3]}}\n")
    assert main([str(PLAIN), "-o", "hw", "--io", "io.yml", "--guard", "rules.yml", "--verify", "--prove"]) == 0
    assert re.search(r"(?s)guards +'ease off'.*PASS.*Proved", capsys.readouterr().out)
    assert json.loads(Path("hw/manifest.json").read_text())["guards"] == ["ease off"]
    assert re.search(
        r"`guarded`(?s:.*)\| ease off \| tilt at least 0.15\d* \| torque from", Path("hw/README.md").read_text()
    )
    actions = load_circuit("hw").predict([[0.6, 1], [0.15, 0], [0.1499, 0]])[0].ravel()
    assert actions.tolist() == [np.nextafter(np.float32(0.3), np.float32(0)), -1, -2]

    assert [result.verdict for result in check("hw", "rules.yml")] == ["proved"]

    monkeypatch.chdir("hw")
    assert main(["circuit.json", "--io", "manifest.json", "-o", "../again"]) == 0
    files = json.loads(Path("manifest.json").read_text())["files"]
    assert "sim/guarded.hex" in files
    assert all(Path(name).read_bytes() == Path("../again", name).read_bytes() for name in files)


def test_a_wrong_flag_fails_the_testbench_and_the_c():
    export(PLAIN, "hw", guard=[EASE_OFF])
    flags = Path("hw/sim/guarded.hex")
    flags.write_text(flags.read_text().replace("1", "0", 1))
    assert "guarded is 1, expected 0" in simulate("hw", "icarus").message
    assert "flag" in subprocess.run(["make", "-C", "hw/c", "CFLAGS=-O0"], capture_output=True, text=True).stdout


@pytest.mark.parametrize(("task", "allowed"), [("Pendulum-v1", [0.25, 0.5]), ("CartPole-v1", [1, 1])])
@pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")
def test_the_vectors_of_a_model_are_the_policys_answers_clamped(train, task, allowed):
    train(gym.make(task)).save("model.zip")
    result = export("model.zip", "hw", input="float32", guard=[rule("r", {"obs_2": [-0.01, 1]}, action_0=allowed)])
    vectors = read_vectors(
        result.interface, *(Path("hw/sim", f"{name}.hex").read_bytes() for name in ("vectors", "guarded"))
    )
    states, port = sensor_values(result.interface, vectors.inputs), result.interface.outputs[0]
    real = np.isfinite(states).all(axis=1) & (np.abs(states) < 1e6).all(axis=1)
    free = PPO.load("model.zip").predict(states[real], deterministic=True)[0].ravel()
    inside = (states[real, 2] >= np.float32(-0.01)) & (states[real, 2] <= 1)
    got = port.value(vectors.outputs[real, 0])
    assert result.reference == "policy" and vectors.guarded[real].any()
    np.testing.assert_allclose(got, np.where(inside, free.clip(*allowed), free), atol=0.001)
    assert np.array_equal(vectors.guarded[real], port.quantize(free) != vectors.outputs[real, 0])


@pytest.mark.parametrize("source", [PLAIN, WITH_SUMS])
@pytest.mark.parametrize("edge", [3.5, -2.5])
def test_automatic_words_reach_the_edges_of_guards(source, edge):
    region = [edge, 1e9] if edge > 0 else [-np.inf, edge]
    with pytest.warns(ExportWarning, match="never lies in"):
        result = export(source, "hw", guard=[rule("far", {0: region}, torque=[0.5, 1])])
    actions = through_words(result, [[edge, 0], [100 * edge, 0], [0.99 * edge, 0]])
    assert [0.5 <= action <= 1 for action in actions] == [True, True, False]


def test_a_sensor_that_the_policy_ignores_is_still_watched():
    circuit = load_circuit(PLAIN)
    still = replace(circuit.sensors[1], name="fault", mean=0.0, std=0.0)
    circuit = replace(circuit, sensors=(*circuit.sensors, still), observation_shapes=((None, (3,)),))
    result = export(circuit, "hw", guard=[rule("trip", {"fault": [40, np.inf]}, torque=[0, 0])])
    assert through_words(result, [[0.6, 1, 39.9], [0.6, 1, 40], [0.6, 1, 1e9]]).tolist() == [2, 0, 0]


def test_words_that_end_short_guard_their_last_word_and_say_so():
    Path("io.yml").write_text("inputs:\n- {name: speed, bits: 8, scale: 0.05}\n")
    with pytest.warns(ExportWarning, match="edge at speed = 9, but the words end at 6.35"):
        result = export(PLAIN, "hw", io="io.yml", guard=[rule("fast", {"speed": [9, np.inf]}, torque=[-1, 0])])
    assert through_words(result, [[0.6, 10], [0.6, 6.3]]).tolist() == [0, 2]
    # The circuit keeps the rule as written, so better words give a better guard.
    assert through_words(export("hw", "wider", drop="io"), [[0.6, 10], [0.6, 8.9], [0.6, 6.4]]).tolist() == [0, 2, 2]


def test_a_reading_on_a_tie_is_guarded_whichever_way_it_rounds():
    Path("io.yml").write_text(
        "inputs:\n- {name: angle, bits: 8, scale: 0.1}\noutputs:\n- {name: torque, scale: 0.001}\n"
    )
    result = export(PLAIN, "hw", io="io.yml", guard=[rule("tie", {"angle": [0.15, 1]}, torque=[0.1, 0.1005])])
    assert through_words(result, [[0.15, 0], [float(np.float32(0.15)), 0], [0.04, 0]]).tolist() == [0.1, 0.1, -2]


@pytest.mark.parametrize(
    "io", [None, "inputs:\n- {name: goal, bits: 5, scale: 0.04}\n- {name: angle, scale: -0.003}\n"]
)
@pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")
def test_a_rule_on_a_sum_holds_for_the_true_readings(io):
    circuit = with_a_gap_sum()
    if io:
        Path("io.yml").write_text(io)
    guard = [rule("gap", {"goal - 2 * angle": [1.25, np.inf]}, torque=[-0.5, -0.25])]
    result = export(circuit, "hw", io=io and "io.yml", guard=guard)
    assert [check(model, guard)[0].verdict for model in (circuit, result.circuit, "hw")] == [
        "violated",
        "proved",
        "proved",
    ]
    readings = np.random.default_rng(0).normal(0, 1, (20_000, 2))
    readings[::2] = readings[::2].round(2) * 12.5 // 1 / 8
    inside = readings[:, 0] - 2 * readings[:, 1] >= 1.25
    for actions in (through_words(result, readings), result.circuit.predict(readings)[0].ravel()):
        guarded = (actions >= -0.5) & (actions <= -0.25)
        assert guarded[inside].all() and not guarded[(np.abs(readings) < 0.25).all(axis=1) & (readings[:, 1] > 0)].any()


def with_a_gap_sum():
    """Its sum is the goal less twice the angle."""
    circuit = load_circuit(WITH_SUMS)
    return replace(circuit, codes=(circuit.codes[0], replace(circuit.codes[0], sensor=1)))


@pytest.mark.parametrize("sums", [0, 2])
@pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")
def test_carried_guards_act_where_they_did_and_stay_proved_behind_other_words(sums):
    rules = [
        rule("gap", {"goal - 2 * angle": [1.25, np.inf]}, torque=[-0.5, -0.25]),
        rule("low", {"angle": [-np.inf, -0.3]}, torque=[-1, 0]),
    ]
    teacher = add_guards(with_a_gap_sum(), rules)
    student = random_circuit(3, sensors=2, actions=1, discrete=False, awkward=False, sums=sums)
    student = replace(
        student, sensors=teacher.sensors, observation_shapes=teacher.observation_shapes, actions=teacher.actions
    )
    guards_alone(teacher).save("guards.json")
    guarded = carry_guards(load_circuit("guards.json"), student)
    assert [result.verdict for result in check(student, rules)] == ["violated"] * 2
    readings = np.random.default_rng(0).normal(0, 1, (5000, 2)).astype(np.float32)
    assert np.array_equal(guarded.regions(readings), teacher.regions(readings))
    free = readings[~teacher.regions(readings).any(axis=1)]
    assert len(free) and np.array_equal(
        guarded.popcounts(guarded.thermometer(free)), student.popcounts(student.thermometer(free))
    )
    again = carry_guards(teacher, guarded)
    assert (again.guards, again.sums, len(again.codes)) == (guarded.guards, guarded.sums, len(guarded.codes))

    Path("io.yml").write_text("inputs:\n- {name: goal, bits: 6, scale: 0.04}\n- {name: angle, scale: -0.003}\n")
    guarded.save("student.json")
    assert main(["student.json", "-o", "hw", "--io", "io.yml", "--verify", "--prove"]) == 0
    assert [result.verdict for result in check("hw", rules)] == ["proved"] * 2


def test_guards_are_not_carried_to_another_task():
    with pytest.raises(ExportError, match="'ease off' was made for other observations"):
        carry_guards(add_guards(load_circuit(PLAIN), [EASE_OFF]), random_circuit(0, sensors=3))


def test_too_many_rules_on_a_sum_are_refused_with_a_remedy_that_works():
    def rules(**bounds):
        return [rule(f"r{i}", {"goal - 2 * angle": [i / 300, 1.5], **bounds}, torque=[-1, 1]) for i in range(300)]

    with pytest.raises(ExportError, match=r"1,\d+ guards.* fewer rules.* bound those sensors"):
        add_guards(with_a_gap_sum(), rules())
    assert len(add_guards(with_a_gap_sum(), rules(goal=[-0.9, 0.9], angle=[-0.9, 0.9])).guards) == 300


def test_a_sensors_bounds_may_be_numpy_floats():
    circuit = load_circuit(PLAIN)
    sensors = tuple(replace(own, low=np.float64(own.low), high=np.float64(own.high)) for own in circuit.sensors)
    result = export(replace(circuit, sensors=sensors), "hw", guard=[EASE_OFF])
    assert through_words(result, [[0.6, 1]])[0] <= 0.3


def test_guards_stay_when_a_guarded_circuit_gets_more_and_a_name_replaces_its_own():
    first = add_guards(load_circuit(PLAIN), [EASE_OFF, {"when": {"speed": [5, 6]}, "then": {"torque": [-1, 1]}}])
    assert (
        add_guards(first, [EASE_OFF, {"when": {"speed": [5, 6]}, "then": {"torque": [-1, 1]}}]).guards == first.guards
    )
    with pytest.warns(ExportWarning) as heard:
        second = add_guards(first, [EASE_OFF | {"then": {"torque": [1, 2]}}, {"then": {"torque": [0, 2]}}])
    assert ["replace" in str(own.message) for own in heard] == [True, False]
    assert [(g.name, g.then[0].low) for g in second.guards] == [("rule 2", -1), ("ease off", 1), ("rule 2", 0)]


@pytest.mark.parametrize(
    ("rules", "options", "cause"),
    [
        (
            [EASE_OFF, rule("push", {"speed": [3, 4]}, torque=[0.5, 2])],
            {},
            "contradict each other at angle = 0.15, speed = 3.0: 'ease off' wants torque from -1 to 0.3, and 'push'",
        ),
        ([EASE_OFF, rule("push", {"angle": [-1, 0.15]}, torque=[0.5, 2])], {}, "include their ends"),
        ([EASE_OFF, rule("push", {"angle": [-1, 0.14999]}, torque=[0.5, 2])], {}, "rounded to words.* angle = 0.1499"),
        ([EASE_OFF, rule("push", {}, torque=[0.29999, 2])], {}, "rounded to words"),
        ([rule("thin", {"angle": [0, 1]}, torque=[0.3, 0.31])], {"action_bits": 4}, "'thin'.* no word lies there"),
        ([rule("beyond", {}, torque=[3, 4])], {}, "no word lies there"),
        ([rule("pin", {}, torque=[0.1, 0.1])], {}, "no float32"),
        ([EASE_OFF], {"input": "bits"}, "--input bits"),
        ([EASE_OFF], {"top": "guarded"}, "--top"),
        ([rule("sum", {"angle - 1e-9 * speed": [0, 1]}, torque=[0, 1])], {}, "differ too much in size"),
    ],
)
def test_what_cannot_be_kept_is_refused_and_nothing_is_written(rules, options, cause):
    with pytest.raises(ExportError, match=cause):
        export(PLAIN, "hw", guard=rules, **options)
    assert not Path("hw").exists()


def test_rules_on_a_sum_clash_only_where_it_can_take_both_values():
    circuit = with_a_gap_sum()
    usual = {"goal": [-0.9, 0.9], "angle": [-0.9, 0.9]}
    up, corner = rule("up", usual | {"goal - 2 * angle": [2, 9]}, torque=[1, 2]), {"angle": [0.5, 0.9]}
    guarded = add_guards(circuit, [up, rule("down", corner, torque=[-2, -1])])
    check_guards(guarded, build_interface(guarded))
    with pytest.raises(ExportError, match="contradict"):
        add_guards(circuit, [up, rule("down", {"angle": [-0.8, 0]}, torque=[-2, -1])])


def test_three_rules_on_choices_can_clash_where_no_two_do():
    circuit = next(
        own
        for own in (random_circuit(seed, 2, actions=1, discrete=True, awkward=False) for seed in range(99))
        if len(own.groups) == 3
    )
    rules = [
        rule("a", {"obs_0": [0, 2]}, action_0={"one_of": [0, 1]}),
        rule("b", {"obs_0": [1, 3]}, action_0={"one_of": [1, 2]}),
        rule("c", {"obs_0": [2.5, 4], "obs_1": [7, 8]}, action_0={"one_of": [0, 2]}),
    ]
    states = [[0.5, 0], [1.5, 0], [2.75, 7], [3.5, 7]]
    choices = np.array([add_guards(circuit, rules).clamp(np.float32(states), np.full((4, 1), i)) for i in range(3)])
    assert choices[:, :, 0].tolist() == [[0, 1, 2, 0], [1, 1, 2, 0], [1, 1, 2, 2]]
    rules[2]["when"]["obs_0"] = [2, 4]
    with pytest.raises(ExportError, match=r"obs_0 = 2.0, obs_1 = 7.0: 'a' wants action_0 = 0 or 1, and 'b'.*'c'"):
        add_guards(circuit, rules)
