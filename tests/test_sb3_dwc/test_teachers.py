"""Controllers from elsewhere as teachers: each kind acts as it does by itself, and its faults get one message."""

import os
import sys
import threading
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch as th
from counted_time import counted_time  # noqa: F401
from gymnasium import spaces
from onnx import TensorProto, helper, numpy_helper, save
from policy_tools import SampledEnv, act, observations
from sb3_contrib import TQC
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

import sb3_dwc
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.pickles import Untrusted
from sb3_dwc.distillation.teachers.opening import find_teacher, with_predict
from sb3_dwc.distillation.teachers.parallel import Crew, in_parallel

pytestmark = [pytest.mark.usefixtures("counted_time"), pytest.mark.filterwarnings("ignore:The student is far worse")]
GAINS = np.float32([[0.5, 0.1], [-0.2, 0], [0, 0.3]])
SPACES = SimpleNamespace(observation_space=spaces.Box(-1, 1, (3,)), action_space=spaces.Box(-1, 1, (2,)))
SEEN = np.random.default_rng(0).uniform(-1, 1, (12, 4, 3)).astype(np.float32)
STARTS = np.random.default_rng(1).random((12, 4)) < 0.3


def law(observation):
    assert observation.shape == (3,)
    return observation @ GAINS


def played(teacher):
    state, actions = None, []
    for seen, starts in zip(SEEN, STARTS, strict=True):
        action, state = teacher.predict(seen, state, starts)
        actions.append(action)
    return np.array(actions)


def totals():
    """Of the law, over each episode."""
    found = [SEEN[0] @ GAINS]
    for seen, starts in zip(SEEN[1:], STARTS[1:], strict=True):
        found.append(seen @ GAINS + found[-1] * ~starts[:, None])
    return found


def linear():
    layer = th.nn.Linear(3, 2, bias=False, dtype=th.float64)
    layer.weight.data = th.tensor(GAINS.T).double()
    return th.nn.Sequential(layer, th.nn.Dropout(0.5))


def onnx_file(recurrent=False, sensors=3):
    def tensor(name, *shape):
        return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)

    nodes = [helper.make_node("MatMul", ["x", "gains"], ["own" if recurrent else "y"])]
    inputs, outputs = [tensor("x", "batch", sensors)], [tensor("y", "batch", 2)]
    if recurrent:
        copies = ("y", "y"), ("own", "value"), ("y", "next")
        nodes += [helper.make_node("Add", ["own", "h"], ["y"])]
        nodes += [helper.make_node("Identity", [old], [new]) for old, new in copies[1:]]
        inputs, outputs = [tensor("h", 1, 2), *inputs], [tensor(new, 1, 2) for _, new in copies]
    graph = helper.make_graph(nodes, "law", inputs, outputs, [numpy_helper.from_array(GAINS[:sensors], "gains")])
    save(helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)]), "law.onnx")
    return "law.onnx"


class Regressor:
    def predict(self, rows):
        return rows[:, :] @ GAINS


class Unbatched:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return law(observation), None


class Totalling:
    total = 0

    def predict(self, observation):
        self.total = self.total + law(observation)
        return self.total


class Resetting(Totalling):
    """It cannot be copied."""

    def __init__(self):
        self.lock, self.total = threading.Lock(), np.nan

    def reset(self):
        self.total = 0


class Batched:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        total = observation @ GAINS + (0 if state is None else state * ~episode_start[:, None])
        return total, total


class Terse(Batched):
    def predict(self, x, s, e, deterministic):
        return super().predict(x, s, e)


class Recurrent(th.nn.Module):
    def forward(self, rows, hidden=None):
        total = rows @ th.tensor(GAINS) + (0 if hidden is None else hidden)
        return total, total


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])


def distill(teacher, make=SampledEnv, minutes=0.05, **options):
    options = options or {"policy_kwargs": {"lut_layers": [48], "net_arch": [8]}}
    return sb3_dwc.distill(teacher, make_vec_env(make, 16), minutes=minutes, progress_bar=False, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: law,
        lambda: partial(law),
        lambda: lambda x: tuple(law(x)),
        Regressor,
        lambda: Unbatched,
        linear,
        onnx_file,
    ],
)
def test_a_teacher_without_a_state_gives_its_own_actions(make):
    np.testing.assert_allclose(played(with_predict(make(), SPACES)), SEEN @ GAINS, atol=1e-6)


@pytest.mark.parametrize(
    "make", [Totalling, lambda: Resetting, Batched, Terse, Recurrent, partial(onnx_file, recurrent=True)]
)
def test_each_episode_has_a_state_of_its_own(make):
    np.testing.assert_allclose(played(with_predict(make(), SPACES)), totals(), atol=1e-6)


def test_scores_are_taken_for_the_best_choice():
    teacher = with_predict(linear(), SimpleNamespace(**vars(SPACES) | {"action_space": spaces.Discrete(2)}))
    np.testing.assert_array_equal(played(teacher), (SEEN @ GAINS).argmax(axis=2))


@pytest.mark.parametrize(("teacher", "remembers"), [(law, False), (Regressor(), False), (Totalling(), True)])
def test_only_a_teacher_that_remembers_gets_a_student_with_memory(teacher, remembers):
    assert bool(distill(teacher).model.policy.controller.memory) == remembers


def test_a_state_that_all_environments_share_is_pointed_out():
    own = Totalling()
    with pytest.warns(UserWarning, match="another action when it was asked again"):
        distill(lambda observation: np.sin(own.predict(observation)))
    with pytest.raises(ValueError, match=r"keeps a state, and it cannot be copied. Give a class"):
        distill(Resetting())


@pytest.mark.parametrize("algorithm", [SAC, TD3, TQC, PPO, DQN])
def test_a_saved_policy_is_opened_without_running_a_pickle(algorithm):
    env = SampledEnv(action_space=spaces.Discrete(3)) if algorithm is DQN else SampledEnv()
    model = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": [8], "activation_fn": th.nn.Tanh}, seed=0)
    model.policy.save("policy.pth")
    np.testing.assert_array_equal(act(find_teacher("policy.pth"), observations(model)), act(model, observations(model)))


def test_any_other_pickle_runs_only_with_trust():
    class Marking:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    th.save(Marking(), "marking.pt")
    th.save(linear(), "module.pt")
    for name in "marking.pt", "module.pt":
        with pytest.raises(Untrusted, match="add --trust"):
            find_teacher(name)
    assert not Path("ran").exists()
    np.testing.assert_allclose(played(with_predict(find_teacher("module.pt", True), SPACES)), SEEN @ GAINS, atol=1e-6)


def test_failed_labels_are_passed_over_and_counted():
    def flaky(observation):
        draw = int(abs(observation[0]) * 1e4) % 20
        failed.append(draw < 3)
        return 1 / 0 if draw == 0 else None if draw == 1 else [np.nan, 0] if draw == 2 else law(observation)

    failed = []
    with pytest.warns(
        UserWarning, match=r"in [0-9,]+ states, which were passed over. It last raised ZeroDivisionError"
    ):
        result = distill(flaky, minutes=0.15)
    assert 0.5 * sum(failed) < result.skipped_labels <= sum(failed)
    batch = observations(result.model, 300)
    assert np.std(act(result.model, batch) - np.clip(batch @ GAINS, -1, 1)) < 0.5 * np.std(batch @ GAINS)


def test_a_slow_teacher_is_asked_in_several_processes_which_keep_its_state():
    class Slow(Totalling):
        def predict(self, observation):
            time.sleep(0.002)
            Path(f"{os.getpid()}.asked").touch()
            return super().predict(observation)

        def cost(self, observation, action):
            return observation[0] + action[1]

    env = make_vec_env(SampledEnv, 4)
    with in_parallel(with_predict(Slow(), env), env) as teacher:
        assert isinstance(teacher, Crew)
        for _ in range(2):
            np.testing.assert_allclose(played(teacher), totals(), atol=1e-6)
        np.testing.assert_allclose(teacher.costs(SEEN[0], SEEN[1, :, None, :2])[:, 0], SEEN[0, :, 0] + SEEN[1, :, 1])
    assert len(list(Path().glob("*.asked"))) == len(teacher.processes) + 1 > 2
    assert not any(process.is_alive() for process in teacher.processes)


@pytest.mark.parametrize("options", [{}, {"max_luts": 100, "direct": False}], ids=["shaped", "budgeted"])
def test_a_student_errs_to_the_side_that_its_teachers_cost_prefers(options):
    class Wary(Regressor):
        def cost(self, observation, action):
            error = action - law(observation)
            return 10 * max(-error[0], 0) + 10 * max(error[1], 0) + error @ error

    student = distill(Wary(), minutes=0.1, **options).model
    batch = observations(student, 300)
    shift = (act(student, batch) - np.clip(batch @ GAINS, -1, 1)).mean(axis=0)
    assert shift[0] > 0.02
    assert shift[1] < -0.02


class Picky:
    def __init__(self, gain):
        pass


class Costly(Regressor):
    def cost(self, observation, action):
        raise KeyError("price")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "no_such_module:law", "There is no module no_such_module. Install it"),
        (lambda: "broken:law", r"Importing broken failed with ModuleNotFoundError: .*no_such_library.*line 1\)"),
        (lambda: "math:cso", "has no cso. Did you mean cos"),
        (lambda: "math:pi", "of type float, which cannot act"),
        (lambda: "broken.py", "as in broken.py:controller"),
        (lambda: Picky, r"Picky\(\) failed with TypeError.*Make the object yourself"),
        (lambda: lambda observation: observation, r"action of shape \(3,\), but the environment takes \(2,\)"),
        (lambda: lambda observation: "left", "'left', which is no action"),
        (lambda: lambda observation: observation[7], r"raised IndexError: index 7 .*test_teachers.py, line \d+\) each"),
        (lambda: lambda observation: None, "gave only NaN, None or infinite"),
        (Costly, "teacher's cost raised KeyError: 'price'"),
        (partial(onnx_file, sensors=2), r"none takes an observation of shape \(3,\)"),
        (lambda: "broken.onnx", "ONNX Runtime cannot open broken.onnx"),
        (lambda: "absent.onnx", "absent.onnx does not exist"),
    ],
)
def test_a_teacher_that_cannot_teach_gets_one_message(make, message):
    for name in "broken.py", "broken.onnx":
        Path(name).write_text("import no_such_library")
    with pytest.raises(ValueError, match=message):
        distill(make())


def test_the_examples_mpc_is_far_better_than_its_saturated_lqr():
    path = Path(__file__).parents[2] / "examples/mpc/gantry.py"
    teachers, env = [find_teacher(f"{path}:Mpc"), find_teacher(f"{path}:lqr")()], Task("Gantry-v0").make_vec_env(8)
    returns = []
    for teacher in teachers:
        env.seed(0)
        returns.append(evaluate_policy(with_predict(teacher, env), env, 8)[0])
    assert returns[1] < 1.3 * returns[0] < 0
