import json
import shutil
from collections import Counter
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from brute_force import act

import hw_export
from hw_export.circuit import Action, Bound, Circuit, Code, Group, Layer, Sensor, Sum, Term
from hw_export.folder.manifest import read_interface
from hw_export.rules import check, sensitivity
from hw_export.rules.guard import add_guards
from hw_export.rules.sat import solver
from zoo_plugins.cli import main

HOPPER = Path(__file__).parents[2] / "pretrained" / "Hopper-v4-small.json"
# The torque is -0.4, 0 or 0.4 as none, one or both of these hold: the angle is 0.7 or more; so is the speed less it.
TOY = Circuit(
    sensors=tuple(Sensor(name, -np.inf, np.inf, 0.0, 1.0) for name in ("cos", "angle", "speed")),
    bit_sensors=np.array([1, 3], np.int32),
    bit_thresholds=np.array([0.7, 6], np.float32),
    layers=(Layer(np.array([[0], [1]], np.int32), np.array([2, 2], np.uint64)),),
    groups=(Group(np.array([0, 1], np.int32), np.array([-0.4, 0, 0.4], np.float32).astype(np.float64)),),
    actions=(Action("torque", -2.0, 2.0, (0,)),),
    observation_shapes=((None, (3,)),),
    action_shape=(1,),
    codes=(Code.on_grid(1, 6, -3, -32), Code.on_grid(2, 6, -3, -32)),
    sums=(Sum((Term(1, 0, 1), Term(0, 0, -1))),),
)
HOLDS = "- {name: holds, when: {angle: [-.inf, 0.69]}, then: {torque: [-0.4, 0]}}\n"
FAILS = "- {name: fails, when: {angle: [-.inf, 0.7]}, then: {torque: [-0.4, 0]}}\n"


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TOY.save("toy.json")

    def run(rules, *flags, model="toy.json", name="rules.yml"):
        Path(name).write_text(rules or "")
        status = main(["check", str(model), *[name] * bool(rules), *flags])
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in flags else out + err

    return run


def test_the_status_and_the_json_give_the_verdicts(run):
    assert run(HOLDS) == (0, "proved: holds\n  torque is from -0.4 to 0 in the region\n1 proved.\n")
    status, answer = run(HOLDS + FAILS, "--json")
    holds, fails = answer["rules"]
    assert (status, holds["verdict"], holds["counterexample"], fails["verdict"]) == (3, "proved", None, "violated")
    assert fails["bounds"] == {"torque": [-np.float32(0.4).item(), np.float32(0.4).item()]}
    # Only 0.7 itself violates it, and the other sensors stay as near to their means as they can.
    cos, angle, speed = fails["counterexample"]
    assert TOY.predict([cos, angle, speed])[0] > 0 and cos == 0 and angle <= 0.7 and 1.375 <= speed < 1.45
    assert "torque is 0.4 at\n    cos=0, angle=0.7, speed=1." in run(FAILS)[1]


def test_a_rule_that_outlasts_the_limit_is_undecided(run, monkeypatch):
    monkeypatch.setattr(solver.time, "process_time", count().__next__)
    status, text = run(HOLDS, "--time-limit", "1")
    assert status == 4 and "undecided: holds\n  torque stays within -0.4 and 0.4 in the region (not exact" in text


@pytest.mark.parametrize(
    ("rules", "flags", "message"),
    [
        (HOLDS.replace("angle", "angel"), [], "line 1: the circuit has no sensor 'angel'. Did you mean angle?"),
        (None, [], "nothing to check"),
        (HOLDS, ["--time-limit", "nan"], "seconds above 0"),
        (HOLDS, ["--states", "rules.yml"], "line 1: give 3 numbers"),
        (HOLDS, ["--states", "toy.json", "--env", "Pendulum-v1"], "Give one"),
        (None, ["--sensitivity", "0.1"], "Give --env, or --states"),
        (None, ["--sensitivity", "-1"], "0 or more"),
        (None, ["--sensitivity", "0.1", "rules.yml"], "A rules file goes before it"),
        (None, ["--sensitivity", "angel:1"], "no sensor 'angel'"),
        (None, ["--sensitivity", "angle:1", "1:2"], "twice"),
    ],
)
def test_bad_input_is_refused_in_one_line(run, rules, flags, message):
    status, text = run(rules, *flags)
    assert status == 1 and message in text and text.count("\n") == 1


def test_states_are_counted_and_give_the_counterexample(run):
    states = np.array([[0, 0.7, 3], [1, 0.7, 2], [0, 0, 0], [0, 1, 3]])
    np.save("states.npy", states)
    Path("states.json").write_text(json.dumps(states.tolist()))
    np.savetxt("states.txt", states)
    Path("states.csv").write_text("Speed;cos;angle;note\n3;0;0,7;a\n2;1;0,7\n\n0;0;0\n3;0;1\n", encoding="utf-8-sig")
    for suffix in ("npy", "json", "txt", "csv"):
        (rule,) = run(FAILS, "--states", f"states.{suffix}", "--json")[1]["rules"]
        assert (rule["share"], rule["inside"], rule["counterexample"]) == (0.5, 3, [1, 0.7, 2])
    Path("states.csv").write_text("0,0,0\n#N/A,0,0\n")
    assert "line 2: the value '#N/A' is not a number" in run(FAILS, "--states", "states.csv")[1]
    np.save("states.npy", states * [1, np.nan, 1])
    assert "have nan for angle in state 1" in run(FAILS, "--states", "states.npy")[1]


def test_rollouts_give_the_share(run):
    rules = "- {when: {angle: [0.7, .inf]}, then: {torque: -0.4}}"
    flags = "--env", "Pendulum-v1", "--env-kwargs", "max_episode_steps:10", "--sensitivity", "0", "--json"
    answer = run(rules, *flags)[1]
    (rule,), (move,) = answer["rules"], answer["sensitivity"]
    assert 0 < rule["violating"] == rule["inside"] < rule["states"] == move["states"] and move["bound"] == 0
    assert np.hypot(*rule["counterexample"][:2]) == pytest.approx(1)  # a real state, with a cosine and a sine


def test_sensitivity_is_in_deviations_or_in_the_sensors_units(run):
    np.save("states.npy", [[0, 0.6, 1.0], [0, -2, -2]])
    assert run(None, "--states", "states.npy", "--sensitivity", "0.05") == (
        0,
        "Around 2 states:\n  torque moves by at most 0\n",
    )
    assert "at most 0.4\n" in run(None, "--states", "states.npy", "--sensitivity", "angle:0.11")[1]
    wide = replace(TOY, sensors=tuple(replace(sensor, std=10.0) for sensor in TOY.sensors))
    (move,) = sensitivity(wide, 0.05, observations="states.npy")
    assert (move.bound, move.exact, move.state) == (pytest.approx(0.8), True, (0, 0.6, 1))


@pytest.mark.filterwarnings("ignore:The words merge")
def test_a_folder_is_checked_through_its_words_and_a_guard_mends_it(run):
    """0.69 rounds to the word for 0.75, and the true difference counts even where both sensors saturate."""
    Path("io.yml").write_text("inputs: [{index: 1, name: tilt, bits: 5, scale: 0.25}]")
    hw_export.export(TOY, "plain", io="io.yml")
    rules = HOLDS.replace("angle", "tilt") + "- {when: {speed - tilt: [1, .inf]}, then: {torque: [0.1, 1]}}"
    status, answer = run(rules, "--json", model="plain")
    assert status == 3 and [rule["verdict"] for rule in answer["rules"]] == ["violated"] * 2
    state = np.array([answer["rules"][0]["counterexample"]])
    assert act(TOY, read_interface("plain"), state) > 0 and 0.625 <= state[0, 1] <= 0.69
    for rule in rules.splitlines():
        Path("guard.yml").write_text(rule)
        hw_export.export(TOY, "guarded", io="io.yml", guard="guard.yml", fresh=True)
        status, text = run(rule, model="guarded")
        assert status == 0 and text.endswith("1 proved, through the words of the export.\n")


@pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")
def test_a_folder_whose_files_differ_from_its_manifest_is_refused(run):
    hw_export.export(TOY, "plain")
    hw_export.export(TOY, "hw", guard=[{"when": {"angle": [-np.inf, 0.7]}, "then": {"torque": [-0.5, 0]}}])
    rule = FAILS.replace("-0.4", "-0.5")
    for name in ("circuit.json", "rtl/dwc_top.v", "c/dwc.c", "manifest.json"):
        assert run(rule, model="hw")[0] == 0
        Path("hw", name).rename("kept")
        assert run(rule, model="hw")[0] == 1
        shutil.copy(Path("plain", name), Path("hw", name))
        status, text = run(rule, model="hw")
        assert status == 1 and "changed after the export" in text and "proved" not in text
        Path("kept").replace(Path("hw", name))


@pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")
def test_a_whole_action_is_judged_as_the_host_rounds_it(run):
    whole = replace(TOY, groups=(replace(TOY.groups[0], table=np.array([-2.0, 1, 2])),), action_dtype="int8")
    Path("io.yml").write_text("outputs: [{index: 0, bits: 8, scale: 0.03}]")
    rules = [{"when": {"angle": [0.8, 1]}, "then": {"torque": [1, 2]}}]  # their words stand for 0.99 and 2.01
    hw_export.export(whole, "hw", io="io.yml", safe_action=1)
    (result,) = check("hw", rules)
    assert (result.verdict, result.bounds) == ("proved", {"torque": (1, 2)})


def test_guards_that_a_tighter_one_overrules_cost_a_proof_next_to_nothing(monkeypatch):
    tight = {"name": "tight", "when": {"angle": [0, 1]}, "then": {"torque": [-0.1, 0.1]}}
    loose = [{"when": {"cos": [i, i + 5]}, "then": {"torque": [-0.2 - i / 1000, 0.2 + i / 1000]}} for i in range(100)]
    variable, thresholds, work = solver.Solver.variable, Bound.thresholds.fget, Counter()
    monkeypatch.setattr(solver.Solver, "variable", lambda own: work.update(["variables"]) or variable(own))
    monkeypatch.setattr(Bound, "thresholds", property(lambda own: work.update(["bounds"]) or thresholds(own)))

    def cost(guards, rules):
        circuit = add_guards(TOY, guards)
        work.clear()
        assert {result.verdict for result in check(circuit, [tight | {"name": f"r{i}"} for i in range(rules)])} == {
            "proved"
        }
        return dict(work)

    few, many, again = cost([tight], 1), cost([tight, *loose], 1), cost([tight, *loose], 3)
    assert 0 < few["variables"] == many["variables"] and many["bounds"] == again["bounds"]


def test_results_say_whose_units_they_are_in(run):
    names = ["gymnasium.wrappers.RescaleAction", "gymnasium.wrappers.TimeLimit"]
    replace(TOY, metadata={"wrappers": names}).save("toy.json")
    assert "as wrapped in gymnasium.wrappers.RescaleAction, which" in run(HOLDS)[1]
    np.save("states.npy", [[0, 0, 0]])
    answer = run(HOLDS, "--json", "--states", "states.npy", "--sensitivity", "0")[1]
    assert answer["rules"][0]["wrappers"] == answer["sensitivity"][0]["wrappers"] == names[:1]
    assert [check(model, "rules.yml")[0].wrappers for model in ("toy.json", TOY)] == [(names[0],), ()]


def test_a_property_is_answered_as_verifiers_do(run):
    head = "".join(f"(declare-const {name} Real)" for name in ("X_0", "X_1", "X_2", "Y_0")) + "(assert (> Y_0 0))"
    assert run(head + "(assert (<= X_1 0.5))", name="p.vnnlib") == (0, "unsat\n")
    status, text = run(head, name="p.vnnlib")
    assert status == 3 and text.startswith("sat\n((X_0 0.0)\n (X_1 0.") and text.endswith("(Y_0 0.4000000059604645))\n")


def test_a_shipped_circuit_keeps_to_its_bounds_and_reaches_them():
    circuit, rng = hw_export.load_circuit(HOPPER), np.random.default_rng(0)
    means, spreads = np.array([(sensor.mean, sensor.std) for sensor in circuit.sensors]).T
    when = dict(enumerate(np.stack([means - spreads / 2, means + spreads / 2], axis=1)))
    low, high = check(HOPPER, [{"when": when, "then": {1: [-1, 1]}}])[0].bounds["action_1"]
    sampled = circuit.predict(means + spreads * rng.uniform(-0.5, 0.5, (2000, 11)))[0][:, 1]
    assert low <= sampled.min() and sampled.max() <= high
    for end, allowed in ((low, [low + 1e-6, 1]), (high, [-1, high - 1e-6])):
        (result,) = check(circuit, [{"when": when, "then": {1: allowed}}])
        assert circuit.predict(np.array(result.counterexample))[0][1] == end


@pytest.mark.filterwarnings("ignore:The words merge")
def test_a_zip_in_an_export_folder_does_not_take_its_place(run):
    Path("io.yml").write_text("inputs: [{index: 1, bits: 5, scale: 0.25}]")
    hw_export.export(TOY, "hw", io="io.yml")
    shutil.copy(next((HOPPER.parents[1] / "tests/data/model_v1").glob("*.zip")), "hw")
    status, text = run(HOLDS, model="hw")
    assert status == 3 and text.endswith("1 violated, through the words of the export.\n")


def test_a_rule_that_the_safe_action_breaks_is_violated(run):
    rules = "- {name: gentle, when: {angle: [0, 1]}, then: {torque: [-0.5, 0.5]}}\n- {then: {torque: [-2, 2]}}"
    Path("io.yml").write_text("outputs: [{index: 0, bits: 8, scale: 0.01}]")
    hw_export.export(TOY, "hw", io="io.yml", safe_action=0.5)
    assert run(rules, model="hw")[0] == 0
    hw_export.export(TOY, "hw", io="io.yml", safe_action=-1)
    status, text = run(rules, model="hw")
    assert status == 3 and "torque is -1 in the safe action" in text and "1 proved, 1 violated" in text
    gentle, loose = check("hw", "rules.yml")
    assert (gentle.safe_action, gentle.counterexample, loose.safe_action) == ({"torque": -1}, None, None)
    status, text = run(rules, "--ignore-safe-action", model="hw")
    assert status == 0 and "torque is -1 in the safe action" in text
