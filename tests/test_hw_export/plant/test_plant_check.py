"""`sb3-dwc check` on a plant: its verdicts, its trajectories, its certificates, and its test of the equations."""

import json
import math
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from random_plants import fenced, law

from hw_export import ExportError, ExportWarning, export
from hw_export.circuit import Sensor
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Change
from hw_export.plant import check
from zoo_plugins.cli import main

LINE = "plant:\n  keep: {x: [-1, 1]}\n  start: {x: 0}\n  unknown: {w: [-0.01, 0.01]}\n  next: {x: x + 0.25 * u + w}\n"
GUARDED = fenced(law({"x": 2}, [9]), 0, -0.7, 0.7, 0.1)
SPRING = {
    "keep": {"x": [-1, 1], "v": [-3, 3]},
    "start": {"x": [-0.1, 0.1], "v": 0},
    "unknown": {"w": [-0.3, 0.3]},
    "noise": {"x": 0.002},
    "delay": 1,
    "next": {"x": "x + 0.1 * v", "v": "0.97 * v + 0.1 * (0.1 * u + w - x)"},
}
DAMPER = law({"x": 2}, [0, -3], rules={"dx": Change(0, Grid(10, True, 1 / 256))})


class Spring(gym.Env):
    """It shows only its position, with noise, and acts one step late."""

    observation_space, action_space = gym.spaces.Box(-2, 2, (1,)), gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.v, self.u = self.np_random.uniform(-0.1, 0.1), 0.0, 0.0
        return np.float32([self.x]), {}

    def step(self, action):
        wind, noise = self.np_random.uniform(-1, 1, 2) * [0.01, 1e-4]
        self.x, self.v = self.x + 0.1 * self.v, 0.97 * self.v + 0.1 * (0.1 * self.u + wind - self.x)
        self.u = float(action[0])
        return np.float32([self.x + noise]), 0.0, False, False, {}


gym.register("PlantSpring-v0", Spring, max_episode_steps=12)


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GUARDED.save("circuit.json")

    def command(text, *more, model="circuit.json"):
        (tmp_path / "plant.yml").write_text(text)
        status, printed = main(["check", model, "plant.yml", *more]), capsys.readouterr()
        return status, printed.out + printed.err

    return command


def test_a_proof_leaves_a_certificate_and_overwrites_nothing_else(run, tmp_path):
    status, printed = run(LINE)
    assert status == 0 and "proved: the plant keeps x from -1 to 1" in printed
    assert all(own in printed for own in ("whatever the policy", "Words are outside it", "were not tested"))
    path = tmp_path / "circuit.plant.certificate.json"
    assert json.loads(path.read_text())["plant"]["start"] == {"x": "0"}
    # A certificate for other limits proves nothing of these.
    assert run(LINE.replace("[-1, 1]", "[-0.8, 0.8]"))[0] == 3
    path.write_text("mine")
    status, printed = run(LINE)
    assert status == 0 and "was not written" in printed and path.read_text() == "mine"
    assert run(LINE, "--certificate", str(path))[0] == run(LINE, "--certificate", "none/proof.json")[0] == 1
    assert run(LINE, "--certificate", "proof.json")[0] == 0 and (tmp_path / "proof.json").exists()


def test_rules_beside_a_plant_count_too(run):
    status, printed = run(LINE + "rules: [{name: gentle, then: {u: [-0.5, 0.5]}}]", "--json")
    found = json.loads(printed)
    assert (status, found["rules"][0]["verdict"], found["plant"]["verdict"]) == (3, "violated", "proved")


def test_a_folder_is_checked_through_its_words_and_its_safe_action_is_named(run, tmp_path):
    (tmp_path / "io.yml").write_text("outputs: [{name: u, bits: 3, signed: true, scale: 0.64}]")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        export(GUARDED, "fine", shell=True, safe_overrides=["up 0", "down 0"])
        export(GUARDED, "coarse", io="io.yml")
    status, printed = run(LINE, model="fine")
    assert (
        status == 0 and "safe action is outside it" in printed and (tmp_path / "fine/plant.certificate.json").exists()
    )
    status, printed = run(LINE, model="coarse")
    assert status == 3 and "1.28" in printed


def test_a_start_beyond_the_limits_is_a_violation(run):
    status, printed = run(LINE.replace("{x: 0}", "{x: [0, 1.001]}"))
    assert status == 3 and "x is 1.001 at the start" in printed


def test_what_is_not_decided_says_why(run):
    # It passes its limit after a million steps.
    status, printed = run(LINE.replace("x + 0.25 * u + w", "x + 1e-6"), "--time-limit", "0.3")
    assert status == 4 and "Neither a proof nor an episode" in printed and "--guard" in printed


def test_a_trajectory_replays_through_predict_and_the_equations():
    (result,) = check(DAMPER, {"plant": SPRING})
    found, memory = result.trajectory, None
    assert result.verdict == "violated" and found.steps > 30  # The wind has to blow in time with the spring.
    x, v, late = (values[0] for values in found.states.values())
    assert abs(x) <= 0.1 and v == 0 and abs(late) <= 1
    for wind, noise, answer in zip(found.unknowns["w"], found.noise["x"], found.actions["u"], strict=False):
        assert abs(wind) <= 0.3 and abs(noise) <= 0.002 and abs(x) <= 1
        (action,), memory = DAMPER.predict([x + noise], memory)
        x, v, late = x + 0.1 * v, 0.97 * v + 0.1 * (0.1 * late + wind - x), float(action)
        assert action == answer
    assert found.limit == "x" and abs(x) > 1 and x == pytest.approx(found.value)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({}, None),
        ({"delay": 0}, "x becomes"),
        ({"noise": {}, "unknown": {"w": [-0.001, 0.001]}}, "x becomes"),
        ({"next": SPRING["next"] | {"v": "0.97 * v + 0.1 * (0.1 * u + w - 2 * x)"}}, "equation of x, or that of v"),
        ({"keep": {"x": [1, 2]}}, "Only 0 steps"),
    ],
)
def test_the_environment_tests_hidden_states_noise_and_delay(change, cause):
    fields = SPRING | {"unknown": {"w": [-0.01, 0.01]}, "noise": {"x": 1e-4}} | change
    if cause:
        with pytest.raises(ExportError, match=cause):
            check(DAMPER, {"plant": fields}, env="PlantSpring-v0")
    else:
        (result,) = check(DAMPER, {"plant": fields}, env="PlantSpring-v0", time_limit=0.01)
        assert result.tested_steps == 64 * 12 and "768 steps of PlantSpring-v0." in " ".join(result.scope)


def test_the_pendulum_is_tested_through_its_cosine_and_sine():
    circuit = law({"cos": 1, "sin": 1, "speed": 8}, [0, -12, -2.5], 2)
    fields = {
        "keep": {"angle": [-math.pi, math.pi], "speed": [-4, 4]},
        "start": {"angle": [-0.1, 0.1], "speed": 0},
        "sensors": {"cos": "cos(angle)", "sin": "sin(angle)"},
        "let": {"faster": "speed + 0.05 * (15 * sin(angle) + 3 * u)"},
        "next": {"speed": "faster", "angle": "angle + 0.05 * faster"},
    }
    options = {"env": "Pendulum-v1", "env_kwargs": {"max_episode_steps": 5}}
    with pytest.warns(ExportWarning, match="starts speed from .* beyond `start`"):
        assert check(circuit, {"plant": fields}, **options)[0].verdict == "proved"
    fields["next"]["angle"] = "angle + 0.05 * speed"
    with pytest.raises(ExportError, match=r"At step 1 of Pendulum-v1 .* Mend the equation of angle,"):
        check(circuit, {"plant": fields}, **options)


def test_a_sensor_that_no_equation_gives_may_be_anything():
    tracking = law({"x": 2, "goal": 2}, [-2, 2])
    fields = {"keep": {"x": [-1, 1]}, "start": {"x": 0}, "next": {"x": "x + 0.25 * u"}}
    assert check(tracking, {"plant": fields | {"unknown": {"goal": [-0.9, 0.9]}}})[0].verdict == "proved"
    narrow = replace(tracking, sensors=(tracking.sensors[0], Sensor("goal", -0.9, 0.9, 0.0, 0.3)))
    (result,) = check(narrow, {"plant": fields})
    assert result.verdict == "violated" and np.abs(result.trajectory.readings["goal"]).max() > 1
