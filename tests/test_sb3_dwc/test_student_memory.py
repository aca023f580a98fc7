"""Distilling into memory, on some of the sensors, and on the user's words."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from counted_time import counted_time  # noqa: F401
from gymnasium import spaces
from policy_tools import small
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

import hw_export
import sb3_dwc
from hw_export.circuit import Bound, Guard, Limit
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Average, Change, Earlier, Integral, LastAction
from hw_export.sources.envs.tasks import Task
from sb3_dwc.distillation import shaped
from sb3_dwc.distillation.narrowing import columns_read, copy_narrowed
from sb3_dwc.distillation.readings import Readings
from sb3_dwc.distillation.student import fit_encoder, make_student
from zoo_plugins import evaluate

pytestmark = [pytest.mark.usefixtures("counted_time"), pytest.mark.filterwarnings("ignore:The student is far worse")]
SHAPE = {"lut_layers": [64], "thermometer_bits": 15, "net_arch": [8]}


class Cart(gym.Env):
    """A mass without friction, which only a controller that knows its speed can stop."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (2,)), spaces.Box(-1, 1, (1,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = np.array([self.np_random.uniform(-1, 1), 0]), 0
        return np.float32(self.state), {}

    def step(self, action):
        self.state[1] += 0.3 * action[0]
        self.state[0] += 0.3 * self.state[1]
        self.steps += 1
        return np.float32(self.state), -abs(self.state[0]), False, self.steps == 25, {}


class Damper:
    def predict(self, observation, *_, **__):
        return np.clip(-2 * observation[:, :1] - 2 * observation[:, 1:], -1, 1), None


class Differencing:
    def predict(self, observation, state, starts, deterministic):
        place = observation[:, :1]
        last = place if state is None else np.where(starts[:, None], place, state)
        return np.clip(-2 * place - 2 * (place - last) / 0.3, -1, 1), place


def distill(teacher, env=None, minutes=0.15, shape=SHAPE, **options):
    env = env or make_vec_env(Cart, 16)
    return sb3_dwc.distill(teacher, env, minutes=minutes, policy_kwargs=shape, progress_bar=False, **options)


def played(policy, sequence):
    state, actions = None, []
    for observation in sequence:
        action, state = policy.predict(observation, state, deterministic=True)
        actions.append(action)
    return np.array(actions)


SEQUENCE = np.random.default_rng(0).normal(0, 0.15, (40, 5, 2)).cumsum(axis=0).astype(np.float32)


@pytest.mark.parametrize("shape", [SHAPE, SHAPE | {"sums": 6}], ids=["thresholds", "sums"])
def test_memory_makes_up_for_a_sensor_that_the_student_never_reads(shape, tmp_path):
    result = distill(Damper(), shape=shape, memory=True, sensors=["obs_0"])
    assert result.student_return > 2 * result.teacher_return
    result.model.save(tmp_path / "student.zip")
    circuit, wanted = hw_export.load_circuit(tmp_path / "student.zip"), played(result.model, SEQUENCE)
    assert len(circuit.sensors) == 2 and circuit.registers
    assert not any("obs_1" in register.name for register in circuit.registers)
    for copy in circuit, SAC.load(tmp_path / "student.zip"):
        np.testing.assert_array_equal(played(copy, SEQUENCE * np.float32([1, -1e3])), wanted)

    env = make_vec_env(Cart, 16)
    forgetful = distill(Damper(), env, shape=shape, sensors=[0], minutes=0.05)
    assert not forgetful.model.policy.controller.memory
    assert forgetful.student_return < 2 * result.teacher_return


def test_a_teacher_with_a_state_gets_a_student_with_memory_unasked():
    result = distill(Differencing(), sensors=[0])
    assert result.student_return > 2 * result.teacher_return
    assert "obs_0_change" in hw_export.load_circuit(result.model).source_names


def test_the_registers_follow_the_actions_that_the_plant_got_on_its_own_words(monkeypatch, tmp_path):
    class Witness(Cart):
        def step(self, action):
            got.append(action[0])
            return super().step(action)

    def train(course, trials):
        got.clear()
        states = trials.demonstrate()
        found.update(
            values=states.values[:, 0].numpy(), rules=trials.readings.rules, starts=trials.demonstration.starts
        )
        raise KeyboardInterrupt

    got, found = [], {}
    (tmp_path / "io.yml").write_text("inputs: [{bits: 8, scale: 0.03}, {}]\noutputs: [{bits: 5, scale: 0.05}]")
    monkeypatch.setattr(shaped.ShapedCourse, "train", train)
    with pytest.raises(KeyboardInterrupt):
        distill(Damper(), make_vec_env(Witness, 1), memory=True, io=tmp_path / "io.yml")
    values, later = found["values"], ~found["starts"][1:, 0]
    last, change = (
        values[1:, 2 + found["rules"].index(rule)]
        for rule in (LastAction(0, Grid(5, True, 0.05)), Change(0, Grid(8, True, 0.03)))
    )
    assert len(set(got)) > 10 and not later.all()
    np.testing.assert_allclose(last, np.where(later, got[:-1], 0), atol=1e-6)
    np.testing.assert_allclose(change, np.diff(values[:, 0]) * later, atol=1e-6)


def test_replaying_episodes_gives_the_registers_of_stepping_through_them():
    readings, rng, grid = Readings(Cart()), np.random.default_rng(0), Grid(10, True, 0.01)
    readings.add([Change(0, grid), Average(1, grid, 2), Earlier(1, 3), LastAction(0, grid)])
    starts, driven = rng.random((40, 5)) < 0.1, rng.uniform(-1, 1, (40, 5, 1))
    starts[0], state = True, None
    for sensors, start, actions, replayed in zip(
        SEQUENCE, starts, driven, readings.replay(SEQUENCE, starts, driven), strict=True
    ):
        values, state = readings.step(sensors, state, start)
        state = readings.registers.driven(state, actions)
        np.testing.assert_array_equal(replayed, values)


@pytest.mark.parametrize(
    "options",
    [{"wiring": "dense"}, {"wiring": "random"}, {"sums": 2, "sum_terms": 2}, {"sums": [{0: 1, 1: -2}]}, {}],
)
def test_a_student_acts_the_same_without_the_registers_that_it_does_not_read(options):
    rules, options = [Earlier(0, steps) for steps in range(1, 12)], {"lut_layers": [2, 4], "lut_inputs": 3} | options
    th.manual_seed(0)
    wide, values = make_student(Cart(), options, rules).policy.controller, th.randn(500, 13) * th.arange(1, 14)
    fit_encoder(wide, values)
    columns = sorted({0, 1, *columns_read(wide)})
    assert len(columns) < 13
    narrow = make_student(Cart(), options, [rules[column - 2] for column in columns[2:]]).policy.controller
    copy_narrowed(wide, narrow, columns)
    wanted = wide.predict(values.numpy())
    assert len(np.unique(wanted)) > 1
    np.testing.assert_array_equal(narrow.predict(values[:, columns].numpy()), wanted)


def guarded_teacher():
    """Its guard watches a register."""
    circuit = hw_export.load_circuit(small(SAC, sb3_dwc.Memory(Cart())))
    bound = Bound(circuit.source_names.index("obs_0_change"), low=0.1)
    return replace(circuit, guards=(Guard("fast", (bound,), (Limit(0, -0.75, -0.5),)),))


def test_a_student_keeps_a_guard_on_a_register_and_so_does_its_own_student(tmp_path):
    teacher = guarded_teacher()
    fast = (played(teacher, SEQUENCE) <= -0.5)[1:, :, 0] & (np.diff(SEQUENCE[..., 0], axis=0) > 0.12)
    assert fast.sum() > 10
    for _ in range(2):
        teacher = distill(teacher, minutes=0.05, shape={"lut_layers": [2], "lut_inputs": 2}).model
        teacher.save(tmp_path / "student.zip")
        actions = played(hw_export.load_circuit(tmp_path / "student.zip"), SEQUENCE)
        np.testing.assert_array_equal(played(teacher, SEQUENCE), actions)
        assert (np.abs(actions[1:][fast] + 0.625) <= 0.125).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensors": [1]}, "guards read obs_0.*Add that sensor"),
        ({"memory": False}, "guards read its registers"),
        ({"sensors": [2]}, "no sensor '2'"),
        ({"sensors": []}, "one or more"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        distill(guarded_teacher(), **options)


def test_a_student_that_has_matched_its_teacher_stops_early(counted_time):  # noqa: F811
    class Relay:
        def predict(self, observation, *_, **__):
            return np.where(observation[:, :1] > 0, -0.1, 0.1), None

    result = distill(Relay(), make_vec_env(lambda: gym.wrappers.TimeLimit(Cart(), 2), 16), minutes=2)
    assert counted_time.now < 60
    assert result.student_return == pytest.approx(result.teacher_return, rel=0.02)


@pytest.mark.parametrize("wrapper", [None, sb3_dwc.Memory], ids=["bare", "behind Memory"])
def test_a_float_teacher_is_given_the_registers_that_it_was_trained_behind(wrapper):
    teacher = PPO("MlpPolicy", sb3_dwc.Memory(Cart()), n_steps=8, batch_size=8, policy_kwargs={"net_arch": []}).learn(8)
    teacher.policy.action_net.weight.data = th.tensor([[-2, 0, -2 / 0.3, 0, 0]])
    teacher.policy.action_net.bias.data.zero_()
    result = distill(teacher, make_vec_env(Cart, 16, wrapper_class=wrapper), minutes=0.1, sensors=[0])
    assert result.student_return > 2 * result.teacher_return > -8  # without the change, it swings for ever
    assert len(hw_export.load_circuit(result.model).sensors) == 2


@pytest.mark.parametrize("stack", ["SB3's", "Gymnasium's", "a task's"])
def test_a_stacked_teacher_sees_its_frames_while_its_student_takes_one(stack, monkeypatch):
    def teacher(frames):
        before, now = np.reshape(frames, (2, 2))[:, 0]
        return np.clip(-2 * now - 2 * (now - before) / 0.3, -1, 1) if before else 0

    monkeypatch.setitem(gym.registry, "Cart-v0", gym.envs.registration.EnvSpec("Cart-v0", Cart))
    env = {
        "SB3's": lambda: VecFrameStack(make_vec_env("Cart-v0", 16), 2),
        "Gymnasium's": lambda: make_vec_env(lambda: gym.wrappers.FrameStackObservation(gym.make("Cart-v0"), 2), 16),
        "a task's": lambda: Task("Cart-v0", config={"frame_stack": 2}).make_vec_env(16),
    }[stack]()
    result = distill(teacher, env, minutes=0.1, sensors=[0])
    circuit = hw_export.load_circuit(result.model)
    assert len(circuit.sensors) == 2 and "obs_0_before_1" in circuit.source_names
    assert "wrappers" not in circuit.metadata
    assert min(result.student_return, evaluate(circuit, episodes=16, workers=1).mean) > 2 * result.teacher_return > -9


def test_a_shaped_student_gets_the_integral_that_its_teacher_keeps():
    class Integrating:
        total = 0

        def predict(self, observation):
            self.total += observation[0]
            return -0.3 * observation[0] - 0.6 * observation[1] - 0.01 * self.total

    registers = hw_export.load_circuit(distill(Integrating, minutes=0.2).model).registers
    assert [[own.sensor for own in r.rule.addends] for r in registers if isinstance(r.rule, Integral)] == [[0]]
