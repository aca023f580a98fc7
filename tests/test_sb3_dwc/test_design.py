"""`design` from end to end, on a plant that is quick to search, and on plants that misbehave."""

import os
import time

import gymnasium as gym
import numpy as np
import psutil
import pytest
from gymnasium import spaces

import hw_export
import sb3_dwc
from hw_export.flow import synthesize
from sb3_dwc.designing import bench, course, crew, fitting, learning, tuning
from zoo_plugins.cli import main

STEPS = 24


class Heater(gym.Env):
    """It shows its temperature in kelvin, a constant, and its set point. Nothing measures the load."""

    observation_space = spaces.Box(-np.inf, np.inf, (3,))
    action_space = spaces.Box(0.0, 100.0, (1,))

    def __init__(self, fault=None):
        self.fault = fault

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.temperature, self.goal, self.load = self.np_random.uniform([320, 320, 280], [330, 330, 300]).tolist()
        self.age, self.is_cursed = 0, self.np_random.random() < 0.1
        return self._observe(), {}

    def step(self, action):
        self.temperature, self.age = 0.7 * self.temperature + 0.3 * (self.load + float(action[0])), self.age + 1
        reward = -abs(self.goal - self.temperature)
        if self.fault and self.age == 5 and (self.is_cursed or "always" in self.fault):
            reward = {"nan": lambda: np.nan, "raise": lambda: 1 / 0, "hang": hang, "die": die}[self.fault.split()[0]]()
        return self._observe(), reward, False, False, {}

    def _observe(self):
        return np.float32([self.temperature, 7, self.goal])


def hang():
    time.sleep(1e6)


def die():
    os._exit(1)


gym.register("Heater-v0", entry_point=Heater, max_episode_steps=STEPS)


def play(predict, episodes=20):
    """Return the actions and the errors as ``[episode, step]``."""
    env, actions, errors = Heater(), [], []
    for seed in range(episodes):
        observation, state = env.reset(seed=seed)[0], None
        for _ in range(STEPS):
            action, state = predict(observation, state)
            observation, reward, *_ = env.step(action)
            actions.append(action[0])
            errors.append(-reward)
    return np.reshape(actions, (episodes, STEPS)), np.reshape(errors, (episodes, STEPS))


def pi(observation, total):
    total = (total or 0) + (error := observation[2] - observation[0])
    return np.clip([35 + 2 * error + 0.8 * total], 0, 48), total


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(learning, "_FIRST_STEPS", 32)
    monkeypatch.setattr(learning, "_PATIENCE", 1)
    monkeypatch.setattr(tuning, "_STARTS", 40)
    monkeypatch.setattr(tuning, "_GAIN", np.inf)  # Every round stalls.
    monkeypatch.setattr(tuning, "_GENERATIONS", 1)
    monkeypatch.setattr(tuning, "_THOROUGH", 1e-3)
    monkeypatch.setattr(fitting, "_MOST_NEIGHBOURS", 6)
    monkeypatch.setattr(course, "_MOVES", 1)
    before = set(psutil.Process().children(recursive=True))
    yield
    assert set(psutil.Process().children(recursive=True)) <= before


def interrupt_the_search(monkeypatch):
    def tune(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(tuning.Tuner, "_tune", tune)


def test_the_command_finds_a_regulator_that_keeps_its_words_rules_and_budget(tmp_path, capsys):
    (io := tmp_path / "io.yml").write_text(
        "inputs:\n"
        "  - {name: kelvin, bits: 12, signed: false, scale: 0.04, offset: 260}\n"
        "  - {name: serial}\n"
        "  - {name: goal, bits: 12, signed: false, scale: 0.04, offset: 260}\n"
        "outputs: [{name: watts, bits: 10, signed: false, scale: 100/1023}]\n"
    )
    (rules := tmp_path / "rules.yml").write_text("rules: [{when: {kelvin: [300, .inf]}, then: {watts: [0, 48]}}]")
    words = ["design", "Heater-v0", "--max-luts", "160", "--io", io, "--guard", rules, "-o", tmp_path / "heater"]
    assert main(list(map(str, words))) == 0
    said = capsys.readouterr().out
    assert "kelvin should be goal" in said and "(goal - kelvin)" in said and "--track kelvin:goal" in said

    export = hw_export.export(tmp_path / "heater.zip", tmp_path / "hw")
    assert synthesize(export.rtl).total["LUT"] <= 160
    assert [port.name for port in export.interface.inputs] == ["kelvin", "serial", "goal"]
    actions, errors = play(export.circuit.predict)
    assert 47.9 < actions.max() <= 48
    assert errors.mean() < 1.2 * play(pi)[1].mean() and np.median(errors[:, -1]) < 0.1

    assert main(list(map(str, words))) == 1
    assert "heater.zip exists" in capsys.readouterr().err


def test_ctrl_c_keeps_the_best_of_a_plant_that_sometimes_fails_and_never_ends(monkeypatch):
    interrupt_the_search(monkeypatch)
    monkeypatch.setattr("sb3_dwc.designing.survey._ENDLESS", STEPS)
    with pytest.warns(UserWarning, match=r"In \d+ of 100 episodes the environment gave a NaN or infinite reward"):
        result = sb3_dwc.design(Heater("nan"), 200, progress_bar=False)
    assert result.interrupted and result.luts <= 200 and f"cut after {STEPS} steps" in result.summary
    assert play(result.model.predict)[1].mean() < 0.5 * play(lambda *_: ([35], None))[1].mean()


def test_rl_is_distilled_when_it_leads(monkeypatch):
    monkeypatch.setattr(tuning.Tuner, "search", lambda *_: None)
    monkeypatch.setattr(course, "_DISTILLING", (0.2, 0))
    monkeypatch.setattr(learning, "_GAIN", np.inf)
    monkeypatch.setattr(bench.Bench, "left", lambda *_: 0.5)
    result = sb3_dwc.design("Heater-v0", 120, progress_bar=False)
    assert result.method == "RL" and result.luts <= 120 and len(result.returns) == 100
    assert hw_export.load_circuit(result.model).metadata["env_id"] == "Heater-v0"
    assert result.mean_return == pytest.approx(-play(result.model.predict, 40)[1].sum(axis=1).mean(), rel=0.3)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raise always", "In every episode, whatever the actions, the environment raised ZeroDivisionError"),
        ("nan always", "gave a NaN or infinite reward by step 5"),
        ("hang always", "A call of the environment has not returned"),
        ("die always", "A worker process died"),
    ],
)
def test_a_broken_environment_gets_one_message(fault, message, monkeypatch):
    monkeypatch.setattr(crew, "_PATIENCE", 1e-3 if "hang" in fault else 1)
    monkeypatch.setattr(crew, "_LEAST_PATIENCE", 0)
    with pytest.raises(ValueError, match=message):
        sb3_dwc.design(lambda: gym.wrappers.TimeLimit(Heater(fault), STEPS), 200, progress_bar=False)


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("Heater-v0", {"max_luts": 5}, "No controller for this plant fits in 5 LUTs"),
        ("Heater-v0", {"part": "Z80"}, "Z80"),
        ("Heater-v0", {"minutes": 0}, "minutes"),
        ("Heatr-v0", {}, "Did you mean Heater-v0"),
        (lambda: 3, {}, "The function gave 3"),
        (lambda: sb3_dwc.Memory(Heater()), {}, "finds its own registers"),
        (lambda: gym.wrappers.ClipAction(Heater()), {}, "action_0 has no bounds"),
    ],
)
def test_what_cannot_be_done_is_refused_before_the_search(env, options, message):
    with pytest.raises(ValueError, match=message):
        sb3_dwc.design(env, **{"max_luts": 200, "progress_bar": False} | options)
