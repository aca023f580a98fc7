"""`evaluate --track`, `--against`, `--vary` and `--plot`, and the same in the report."""

import json
import math
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import control
import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from random_circuits import linear_circuit
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

from examples.converter import buck
from hw_export import export
from zoo_plugins import evaluate
from zoo_plugins.report import make_report

DT = 0.05
IO = Path(buck.__file__).with_name("io.yml")
BUCK = ["pid.json", "--env", "Buck-v0", "--episodes", 3, "--env-kwargs", "max_episode_steps:260"]


def spring(mass):
    return control.c2d(control.ss([[0, 1], [-2 / mass, -1.5 / mass]], [[0], [1 / mass]], [[1, 0]], 0), DT)


class Spring(gym.Env):
    """A mass on a spring, which starts at rest. It observes its place and a set point."""

    observation_space, action_space, dt = spaces.Box(-np.inf, np.inf, (2,), np.float64), spaces.Box(-50, 50), DT

    def __init__(self, mass=1.0, wall=math.inf, load=0.0, colour=None):
        self.plant, self.wall, self.load = spring(mass), wall, load

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.goal, self.steps = np.zeros(2), (-1) ** seed * self.np_random.uniform(1, 2), 0
        return np.array([0, self.goal]), {}

    def step(self, action):
        self.state = self.plant.A @ self.state + self.plant.B @ (action + self.load * (self.steps >= 300))
        self.steps += 1
        return (
            np.array([self.state[0], self.goal]),
            -abs(self.goal - self.state[0]),
            self.state[0] > self.wall,
            False,
            {},
        )


gym.register("Spring-v0", Spring, max_episode_steps=600)


class Pi:
    """It keeps its state in itself."""

    def __init__(self, p=1.5, i=1.6):
        self.p, self.i, self.total = p, i, 0.0

    def predict(self, observation):
        self.total += DT * (error := observation[1] - observation[0])
        return self.p * error + self.i * self.total


def play(model, env="Spring-v0", **options):
    return evaluate(model, env, **{"episodes": 2, "workers": 1, "track": "0:1", **options})


@pytest.fixture
def pid():
    linear_circuit().save("pid.json")


def test_the_figures_of_closed_loops_agree_with_python_control():
    result, z = play(Pi, against=Pi(3, 0), vary={"mass": [0.4]}), control.tf([1, 0], [1], DT)
    for mass, own in ((1, result), (0.4, result.varied[0])):
        for side, law in zip(own.sides, (1.5 + 1.6 * DT * z / (z - 1), 3), strict=True):
            info = control.step_info(control.feedback(spring(mass) * law), DT * np.arange(600))
            (pair,) = side.tracking.pairs
            assert pair.rise_time.worst == pytest.approx(info["RiseTime"])
            assert pair.settling_time.worst == pytest.approx(info["SettlingTime"])
            assert pair.overshoot.worst == pytest.approx(info["Overshoot"], abs=0.01)
            goal = side.tracking.traces[0].set_points[0, 0]
            assert pair.responses[0].offset == pytest.approx(goal * (info["SteadyStateValue"] - 1), abs=1e-4)
    assert result.against.tracking.pairs[0].overshoot.median > 30


def test_the_converter_is_measured_as_by_hand_and_its_load_step_is_found(pid):
    asked = {"episodes": 3, "track": ["volts:goal", (2, 1.5)]}
    result = evaluate("pid.json", "Buck-v0", against=buck.Pid, workers=2, **asked)
    assert replace(result, tracking=None, against=None) == evaluate("pid.json", "Buck-v0", episodes=3, workers=2)
    env, state, seen, duties = gym.make("Buck-v0"), None, [], []
    observation = env.reset(seed=2)[0]
    for _ in range(400):
        (duty,), state = buck.Pid().predict(observation[None], state)
        seen.append(observation), duties.append(duty[0])
        observation = env.step(duty)[0]
    errors, tracking = np.array(seen) @ [1, -1, 0], result.against.tracking
    volts, amps = tracking.pairs
    last = volts.responses[-1]
    assert (volts.common_upsets, last.seed, last.start, amps.set_point, tracking.dt) == ([200], 2, 200, 1.5, 5e-6)
    assert (last.offset, last.ripple) == pytest.approx((errors[-40:].mean(), np.ptp(errors[-40:])))
    assert volts.noise == pytest.approx(0.002, rel=0.5)
    assert tracking.traces[2].actions[:, 0].tolist() == duties
    moves = [np.abs(np.diff(own.actions[:, 0])).mean() for own in tracking.traces]
    assert tracking.actions[0].movement.median == sorted(moves)[1]


def test_an_upset_that_one_controller_hides_is_taken_from_the_other():
    options = {"env_kwargs": {"load": 0.5}}
    assert play(Pi(6, 8), **options).tracking.pairs[0].common_upsets == []
    found = [side.tracking.pairs[0].common_upsets for side in play(Pi(6, 8), against=Pi(1, 0.9), **options).sides]
    assert found[0] == found[1] == [pytest.approx(300, abs=5)]


def test_saturation_early_ends_and_time_in_other_units():
    tracking = play(lambda seen: 500 * (seen[1] - seen[0]), env_kwargs={"wall": 0.9}, dt=1).tracking
    assert tracking.ended_early == 1 and tracking.dt == 1
    shares = [np.mean(np.abs(own.actions) == 50) for own in tracking.traces]
    assert tracking.actions[0].saturated.worst == max(shares) > 0


def test_discrete_actions_and_the_names_of_a_stock_task():
    result = play(lambda seen: int(seen[2] + seen[3] > 0), "CartPole-v1", track="pole angle:=0", episodes=1)
    (action,), (pair,), (trace,) = result.tracking.actions, result.tracking.pairs, result.tracking.traces
    assert (pair.unit, result.tracking.dt, action.saturated.median) == ("rad", None, None)
    assert 0.5 < action.movement.median == np.mean(trace.actions[1:] != trace.actions[:-1])


def test_added_noise_reaches_both_controllers_alike_and_stays_out_of_the_traces():
    circuit = replace(linear_circuit(), metadata={"env_id": "Buck-v0", "env_kwargs": {"max_episode_steps": 40}})
    other = replace(circuit, sensors=tuple(replace(own, std=0.0) for own in circuit.sensors))
    result = play(circuit, None, against=other, noise=0.1)
    assert result.returns == result.against.returns != play(circuit, None).returns
    assert np.ptp(result.tracking.traces[0].set_points) == 0


def test_a_float_agent_on_stacked_frames_is_tracked_on_one_frame():
    model = PPO("MlpPolicy", VecFrameStack(make_vec_env(lambda: gym.make("Spring-v0")), 3), n_steps=64, seed=0)
    (trace,) = play(model, episodes=1, env_kwargs={"max_episode_steps": 12}).tracking.traces
    assert trace.set_points[:, 0].tolist() == [Spring().reset(seed=0)[0][1]] * 12


def test_an_export_lends_its_names_and_its_c_gives_the_same_figures(pid):
    export("pid.json", "hw", io=IO)
    options = {"track": "Volts:set point", "env_kwargs": {"max_episode_steps": 60}}
    plain = play("hw", "Buck-v0", **options).tracking
    assert (
        plain
        == play("hw", "Buck-v0", on="c", **options).tracking
        == play("pid.json", "Buck-v0", io=IO, **options).tracking
    )


def test_the_report_of_a_designed_circuit_has_the_names_of_its_words():
    short = {"episodes": 1, "workers": 1, "env_kwargs": {"max_episode_steps": 5}}
    report = make_report(IO.with_name("circuit.json"), "Buck-v0", **short)
    assert report.noise and not report.sensor_bits and "words are fixed" in report.html()
    assert [own.name for own in report.sensors[:3]] == ["volts", "set_point", "amps"]
    assert "with adders alone" in report.html() and "action_0" not in report.html()


def test_a_limit_on_the_rate_shows_in_the_moves_and_in_the_report(pid):
    export("pid.json", "hw", io=IO, guard=[{"name": "gentle", "then": {"duty_change": [-0.02, 0.02]}}])
    result = play("hw", "Buck-v0", guard_cost=True, env_kwargs={"max_episode_steps": 40})
    guarded, free = (side.tracking.actions[0].largest_move.worst for side in result.sides)
    assert 0.019 < guarded <= 0.02 < free
    assert make_report("hw").guards[0].actions == [0]


def test_the_command_prints_draws_and_gives_json(cli, pid):
    Path("law.py").write_text("def _half(seen): return seen[1] / 12\n")
    asked = [*BUCK, "--workers", 1, "--track", "0:1", "--against", "law.py:_half", "--vary", "supply:10,14"]
    status, text, _ = cli("evaluate", *asked, "--plot", "a.svg")
    found = json.loads(cli("evaluate", *asked, "--json")[1], parse_constant=pytest.fail)
    sys.modules.pop("law")
    ours, theirs = (side["tracking"]["pairs"][0] for side in (found, found["against"]))
    (row, *_) = (line.split() for line in text.splitlines() if "settling time, µs" in line)
    assert status == 0 and row[3::2] == [f"{1e6 * ours['settling_time']['median']:.0f}", "never"]
    assert theirs["settling_time"]["median"] == "inf" and len(found["tracking"]["trace"]["readings"][0]) == 260
    assert [own["arguments"] for own in found["varied"]] == [{"supply": 10}, {"supply": 14}]
    assert "upset at about step 200" in text and "law.py:_half: medians by supply" in text
    assert ElementTree.parse("a.svg") and "_half -->" in Path("a.svg").read_text()
    assert (
        "episodes is 0" in cli("evaluate", *asked, "--plot", "a.svg", "--episodes", 0)[2]
    )  # The plot may be replaced.


def test_an_argument_that_changes_nothing_is_pointed_out(cli):
    short = "--env-kwargs", "max_episode_steps:5", "--episodes", 1, "--env", "Spring-v0"
    status, text, error = cli("evaluate", f"{__name__}:Pi", *short, "--vary", "colour:red,blue", "mass:1..3")
    assert status == 0 and "No return changes with colour" in text and "with mass" not in text, error
    assert "1 1.5 2 2.5 3" in " ".join(text.split())


def test_the_report_shows_it_and_names_stay_text(cli):
    circuit = linear_circuit()
    sensors = (replace(circuit.sensors[0], name="<b>$v_^$"), *circuit.sensors[1:])
    replace(circuit, sensors=sensors, metadata={"env_id": "Buck-v0"}).save("pid.json")
    status, text, _ = cli("report", "pid.json", "--episodes", 1, "--track", "0:1", "--json")
    page, (pair,) = Path("report.html").read_text(), json.loads(text)["study"]["tracking"]["pairs"]
    assert status == 0 and "&lt;b&gt;$v_^$ follows goal" in page and "<b>$" not in page
    assert f"<td>{pair['ripple']['median']:.3g} (" in page and "data:image/png;base64,iVBOR" in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--track volts", "write READING:SET_POINT"),
        ("--track volt:goal", "Did you mean volts?"),
        ("--track 0:0", "cannot follow itself"),
        ("--track 0:7", "For a constant, write 0:=7."),
        ("--track amps:0", "for sensor 0, write amps:volts. For a constant, write amps:=0."),
        ("--track volts:3,3", "is no sensor and no number"),
        ("--track volts:=nan", "is no sensor and no number"),
        ("--track 0:1 --dt 0", "--dt is 0.0"),
        ("--track 0:1 --band 80", "--band is 80.0"),
        ("--track 0:1 --upset-at 260", "an episode has 260 steps"),
        ("--band 5", "Give that too"),
        ("--plot a.png", "Give one of those too"),
        ("--track 0:1 --plot a.jpeg", "ends in .png, .svg or .pdf"),
        ("--track 0:1 --plot mine.png", "exists and is not a plot"),
        ("--track 0:1 --plot mine.png/a.png", "Cannot write into"),
        ("--track 0:1 --plot a.png --noise", "one level of noise"),
        ("--vary mass:1,2", "unexpected keyword argument 'mass'. Check --vary."),
        ("--vary supply:12,high", "'supply': 'high'}: TypeError"),
        ("--against log.csv", "is a log, which cannot act"),
        ("--against absent:Pid", "There is no module absent"),
        ("--against math:sqrt", "math:sqrt gave no action: TypeError"),
    ],
)
def test_bad_input_is_refused_before_a_step_is_played(cli, pid, monkeypatch, arguments, message):
    monkeypatch.setattr(buck.Buck, "step", lambda *_: pytest.fail("It was played."))
    Path("mine.png").write_text("mine")
    status, text, error = cli("evaluate", *BUCK, "--workers", 1, *arguments.split())
    assert (status, text, error.count("\n")) == (1, "", 1) and message in error
    assert Path("mine.png").read_text() == "mine"


@pytest.mark.parametrize("text", ["supply", "supply:", "supply:1,,2", "supply:1..x", ":1"])
def test_values_to_vary_are_read_or_refused(cli, capsys, text):
    with pytest.raises(SystemExit):
        cli("evaluate", *BUCK, "--vary", text)
    assert "KEY:LOW..HIGH" in capsys.readouterr().err
