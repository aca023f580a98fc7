"""What every student has of its teacher, from either distiller: its guards, its range, and a fair comparison."""

import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from counted_time import counted_time  # noqa: F401
from gymnasium import spaces
from policy_tools import SampledEnv, act, observations, small
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

import hw_export
import sb3_dwc
from benchmarks.prices import counted
from hw_export.circuit import Bound, Guard, Limit
from hw_export.rules.guard import add_guards
from sb3_dwc.distillation import dataset
from sb3_dwc.distillation.budget import search

pytestmark = pytest.mark.usefixtures("counted_time")
SHAPED, BUDGETED = {"policy_kwargs": {"lut_layers": [48, 48], "net_arch": [8]}}, {"max_luts": 120}
BOTH = pytest.mark.parametrize("options", [SHAPED, BUDGETED], ids=["shaped", "budgeted"])


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr(search, "_SAMPLES", 2048)


class Slide(gym.Env):
    """A carriage that must reach a goal. An action of `unit` is full speed."""

    def __init__(self, space=None, unit=1.0, steps=20):
        self.observation_space = spaces.Box(-np.inf, np.inf, (2,))
        self.action_space, self.unit, self.limit = space or spaces.Box(-1, 1, (1,)), unit, steps

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        (self.x, self.goal), self.steps = self.np_random.uniform(-1, 1, 2), 0
        return np.float32([self.x, self.goal]), {}

    def step(self, action):
        assert (self.action_space.low <= action).all() and (action <= self.action_space.high).all()
        self.x += 0.2 * np.clip(float(action.astype(self.action_space.dtype)[0]) / self.unit, -1, 1)
        self.steps += 1
        return np.float32([self.x, self.goal]), -abs(self.x - self.goal), False, self.steps == self.limit, {}


class Law:
    def __init__(self, law):
        self.law = law

    def predict(self, observation, *_, **__):
        return self.law(observation[:, 1:] - observation[:, :1]), None


def distill(teacher, make, options, minutes=0.07, copies=16):
    return sb3_dwc.distill(teacher, make_vec_env(make, copies), minutes=minutes, progress_bar=False, **options)


@pytest.mark.parametrize(
    ("options", "bound", "dtype", "unit"),
    [
        (SHAPED, 100, np.int8, 100),
        (SHAPED, 3, np.int64, 3),
        (SHAPED, 1e4, np.float64, 1),
        (SHAPED, 3e38, np.float32, 1),
        (BUDGETED, np.inf, np.float32, 1e-3),
    ],
)
def test_a_student_is_good_whatever_the_type_and_bounds_of_its_action(options, bound, dtype, unit, tmp_path):
    space = spaces.Box(-bound, bound, (1,), dtype)
    teacher = Law(lambda error: np.clip(2.0 * unit * error.astype(float), -bound, bound).astype(dtype))
    result = distill(teacher, lambda: Slide(space, unit), options, minutes=0.12)
    assert result.student_return > result.teacher_return - 1.5 > -6  # standing still returns -13
    result.model.save(tmp_path / "student.zip")
    batch = np.random.default_rng(0).normal(size=(200, 2)).astype(np.float32)
    for copy in SAC.load(tmp_path / "student.zip"), hw_export.load_circuit(tmp_path / "student.zip"):
        np.testing.assert_array_equal(act(copy, batch), act(result.model, batch))


@pytest.mark.parametrize(("options", "gain"), [(SHAPED, 0.15), (BUDGETED, 0.15), (SHAPED, 2)])
def test_a_student_reaches_its_teachers_ends_beyond_the_states_that_it_met(options, gain):
    """With the lower gain, the teacher stays within 0.3 of the middle in every episode."""
    teacher, far = Law(lambda error: np.clip(gain * error, -1, 1)), np.c_[np.linspace(-0.9, 0.9, 20), np.full(20, 20)]
    student = distill(teacher, lambda: gym.wrappers.ClipReward(Slide(), 0, 0), options, minutes=0.15).model
    assert (act(student, far).max(), act(student, -far).min()) == (1, -1)
    assert min(np.median(act(student, far)), -np.median(act(student, -far))) > 0.95
    usual = np.random.default_rng(0).uniform(-0.8, 0.8, (300, 2)).astype(np.float32)
    wanted = np.clip(gain * np.diff(usual), -1, 1)
    assert np.abs(act(student, usual) - wanted).mean() < 0.35 * np.abs(wanted).mean()


@pytest.mark.parametrize(("sensors", "gain", "is_taught"), [(12, 5, False), (12, 0.1, True), (3, 5, True)])
def test_made_up_states_are_withheld_only_from_a_gait(sensors, gain, is_taught, monkeypatch):
    taught, with_far = [], dataset.with_far
    monkeypatch.setattr(dataset, "with_far", lambda met, far: taught.append(far is not None) or with_far(met, far))
    wide = spaces.Box(-np.inf, np.inf, (sensors,))

    def make():
        return gym.wrappers.TransformObservation(Slide(), lambda seen: np.resize(seen, sensors), wide)

    distill(Law(lambda errors: np.clip(gain * errors[:, :1], -1, 1)), make, SHAPED, minutes=0.02)
    assert set(taught) == {is_taught}


def test_labels_that_are_not_finite_are_passed_over_and_counted():
    def flaky(error):
        draw = np.abs(error) * 1e4 % 1
        return np.select([draw < 0.02, draw < 0.04], [np.nan, np.inf], np.clip(2 * error, -1, 1))

    with pytest.warns(UserWarning, match="NaN or infinite in [0-9,]+ states"):
        result = distill(Law(flaky), Slide, SHAPED)
    assert result.skipped_labels > 50
    assert result.student_return > -3.5
    with pytest.raises(ValueError, match="teacher gave only NaN"):
        distill(Law(lambda error: error * np.nan), Slide, BUDGETED)


def test_a_teacher_with_a_state_of_its_own_is_said_to_be_far_better():
    class Blinking(Slide):
        def step(self, action):
            observation, *rest = super().step(action)
            return 0 * observation, *rest

    class Remembering:
        def predict(self, observation, state, starts, deterministic):
            error = np.where(starts[:, None], np.diff(observation), 0 if state is None else state)
            return (action := np.clip(5 * error, -1, 1)), error - 0.2 * action

    with pytest.warns(UserWarning, match="far worse than its teacher.*state of its own"):
        result = distill(Remembering(), Blinking, SHAPED | {"memory": False}, minutes=0.05)
    assert result.far_worse
    assert result.student_return < 3 * result.teacher_return


@pytest.mark.parametrize("copies", [1, 16])
def test_both_returns_are_of_the_same_episodes(copies):
    result = distill(Law(np.zeros_like), lambda: Slide(steps=3), SHAPED, minutes=0.04, copies=copies)
    assert len(set(result.teacher_returns)) > 1
    assert result.student_returns == result.teacher_returns
    assert (result.far_worse, result.cut_after) == (False, None)


@BOTH
def test_endless_episodes_are_cut_so_that_it_ends_in_time(options, counted_time):  # noqa: F811
    result = distill(Law(lambda error: np.clip(2 * error, -1, 1)), lambda: Slide(steps=None), options, minutes=0.05)
    assert counted_time.now < 3.3
    assert result.cut_after > 10
    assert np.isfinite([result.teacher_return, result.student_return]).all()


def test_a_masked_teacher_labels_with_its_masks():
    class Masked(SampledEnv):
        def action_masks(self):
            return np.array([False, False, True])

    teacher = MaskablePPO("MlpPolicy", Masked(action_space=spaces.Discrete(3)), seed=0)
    student = distill(teacher, lambda: Masked(action_space=spaces.Discrete(3)), SHAPED, minutes=0.05).model
    assert (act(teacher, observations(teacher)) != 2).any()
    assert (act(student, observations(teacher)) == 2).all()


def guarded_teacher(actions):
    """Its rules are on a sensor, far outside the usual readings, and on a sum that only the teacher computes."""
    model = small(PPO, SampledEnv(action_space=actions), {"sums": [{0: 1, 1: -1}]}).learn(64)
    allowed = ([0.3, 0.4], [-0.9, 0.35]) if actions.shape else ([0], {"one_of": [0, 2]})
    rules = [
        {"name": "high", "when": {"obs_2": [2, float("inf")]}, "then": {"action_0": allowed[0]}},
        {"name": "apart", "when": {"obs_0 - obs_1": [1.5, float("inf")]}, "then": {"action_0": allowed[1]}},
    ]
    circuit = add_guards(hw_export.load_circuit(model), {"rules": rules})
    far = Guard("far", (Bound(2, high=-9.0),), (Limit(0, 0.33, 0.34) if actions.shape else Limit(0, choices=(2,)),))
    return replace(circuit, guards=(*circuit.guards, far))


@pytest.mark.parametrize(
    ("actions", "options"),
    [
        (spaces.Box(-1, 1, (2,)), SHAPED),
        (spaces.Box(-1, 1, (2,)), {"max_luts": 260, "direct": False}),
        (spaces.Discrete(3), {"max_luts": 330, "family": "iCE40"}),
    ],
)
def test_a_student_keeps_the_guards_within_its_budget_and_while_it_learns(actions, options, tmp_path):
    teacher, wide = guarded_teacher(actions), np.random.default_rng(0).uniform(-12, 12, (500, 3)).astype(np.float32)
    wide[:250] /= 4
    kwargs = {"actor_delay": 0, "net_arch": [8], **options.get("policy_kwargs", {})}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The student is far worse")
        result = distill(teacher, lambda: SampledEnv(action_space=actions), options | {"policy_kwargs": kwargs}, 0.05)
    result.model.save(tmp_path / "student.zip")
    settings = {"learning_starts": 0, "buffer_size": 64} if actions.shape else {"n_steps": 32}
    model = type(result.model).load(
        tmp_path / "student.zip", SampledEnv(action_space=actions), batch_size=16, **settings
    )
    model.learn(64).save(tmp_path / "later.zip")
    circuit, taken = hw_export.load_circuit(tmp_path / "later.zip"), act(model, wide)
    assert circuit.guarded(wide).any()
    np.testing.assert_array_equal(circuit.regions(wide), teacher.regions(wide))
    np.testing.assert_array_equal(act(circuit, wide), taken)
    np.testing.assert_array_equal(teacher.clamp(wide, taken.reshape(500, -1)), taken.reshape(500, -1))
    if result.luts:
        part = "up5k" if "family" in options else "xc7a15tfgg484-1"
        assert counted(circuit, part)[1].total() <= result.luts <= options["max_luts"]


def test_a_budget_that_the_guards_use_up_is_refused():
    with pytest.raises(ValueError, match=r"beside the teacher's guards, which take up to \d+: the least that works"):
        distill(guarded_teacher(spaces.Box(-1, 1, (2,))), SampledEnv, {"max_luts": 50})


def test_a_stored_student_of_format_3_opens_and_acts():
    folder = Path(__file__).parents[1] / "data/model_v3"
    expected = np.load(folder / "actions.npz")
    for policy in SAC.load(folder / "student.zip"), hw_export.load_circuit(folder / "student.zip"):
        np.testing.assert_allclose(act(policy, expected["observations"]), expected["actions"], atol=1e-6)


def test_a_student_records_the_id_arguments_and_frames_of_any_environment(tmp_path):
    env = VecFrameStack(make_vec_env("Pendulum-v1", 4, env_kwargs={"g": 3.5}), 2)
    sb3_dwc.distill(small(SAC, env), env, minutes=0.01, progress_bar=False, **SHAPED).model.save(tmp_path / "s.zip")
    known = (circuit := hw_export.load_circuit(tmp_path / "s.zip")).metadata
    assert (known["env_id"], known["env_kwargs"], len(circuit.registers)) == ("Pendulum-v1", {"g": 3.5}, 3)
