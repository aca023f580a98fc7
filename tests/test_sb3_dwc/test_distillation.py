import gymnasium as gym
import numpy as np
import pytest
import torch as th
from counted_time import counted_time  # noqa: F401
from gymnasium import spaces
from hypothesis import given, strategies as st
from policy_tools import SampledEnv, act, changed, observations, small, state
from sb3_contrib import ARS, QRDQN, TQC, CrossQ, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import hw_export
import sb3_dwc
from sb3_dwc.distillation.dataset import Dataset
from sb3_dwc.distillation.rollouts import States
from sb3_dwc.distillation.student import settle
from sb3_dwc.distillation.teacher import Teacher
from sb3_dwc.refinement.refit import refit
from zoo_plugins.cli import main

SMALL = {"lut_layers": [48, 48], "net_arch": [8]}
pytestmark = pytest.mark.usefixtures("counted_time")


def distill(teacher, env, minutes=0.04):
    return sb3_dwc.distill(teacher, env, minutes=minutes, policy_kwargs=SMALL, progress_bar=False)


def test_a_student_on_raw_observations_imitates_a_teacher_under_vecnormalize(tmp_path):
    def make():
        # Without rewards, which would favour a student that acts less than its teacher.
        return gym.wrappers.ClipReward(SampledEnv(spaces.Box(990, 1010, (2,)), spaces.Box(-4, 2, (1,))), 0, 0)

    env = VecNormalize(make_vec_env(make, 16))
    teacher = PPO("MlpPolicy", env, n_steps=16, n_epochs=1, policy_kwargs={"net_arch": []}, seed=0).learn(256)
    teacher.policy.action_net.weight.data = th.tensor([[1.0, -0.5]])
    student = distill(teacher, env, minutes=0.25).model
    batch = observations(student)
    wanted = act(teacher, env.normalize_obs(batch))
    assert np.std(act(student, batch) - wanted) < 0.35 * np.std(wanted)

    student.save(tmp_path / "student.zip")
    np.testing.assert_array_equal(
        hw_export.load_circuit(tmp_path / "student.zip").predict(batch)[0], act(student, batch)
    )
    resumed = SAC.load(tmp_path / "student.zip", make(), batch_size=16, learning_starts=0, buffer_size=64).learn(100)
    np.testing.assert_array_equal(act(resumed, batch), act(student, batch))
    resumed.policy.controller.updates.fill_(int(resumed.policy.actor_delay) - 1)
    before = state(resumed)
    assert "actor.controller.head.beta" in changed(before, state(resumed.learn(4)))


@pytest.mark.parametrize("algorithm", [SAC, TD3, TQC, CrossQ, ARS, RecurrentPPO, "DWC"])
def test_every_kind_of_teacher_is_imitated(algorithm):
    if algorithm == "DWC":
        teacher = small(SAC, options={"lut_layers": [8], "lut_inputs": 2, "thermometer_span": 1, "log_alpha_init": 1})
    else:
        name = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
        options = {"policy_kwargs": {"net_arch": [8]}, "seed": 0} | ({"zero_policy": False} if algorithm is ARS else {})
        teacher = algorithm(name, SampledEnv(), **options)
    if algorithm is RecurrentPPO:  # It starts with actions near 0. Without its memory, a DWC can follow it.
        teacher.policy.action_net.weight.data *= 1000
        teacher.policy.lstm_actor.weight_hh_l0.data.zero_()
        teacher.policy.lstm_actor.bias_ih_l0.data[256:512] = -20
    env = make_vec_env(SampledEnv, 16)
    assert not Teacher(teacher, env, lambda x: x).has_critic
    teacher._n_updates = 1
    assert Teacher(teacher, env, lambda x: x).has_critic == (algorithm not in (ARS, RecurrentPPO))
    teacher._n_updates = 0
    result = distill(teacher, env, minutes=0.15)
    batch = observations(teacher, 300)
    wanted = act(teacher, batch)
    assert np.mean((act(result.model, batch) - wanted) ** 2) < 0.35 * wanted.var(axis=0).mean()
    # An episode is ten steps, each of which costs the square of its action.
    assert result.selection_return == pytest.approx(-10 * np.square(wanted).sum(axis=1).mean(), rel=0.35)


def test_a_trained_critic_draws_the_student_towards_the_action_that_it_prefers():
    teacher = TD3("MlpPolicy", SampledEnv(), policy_kwargs={"net_arch": []}, seed=0)
    teacher._n_updates = 1
    for network in teacher.critic.q_networks:
        network[0].weight.data = th.tensor([[0, 0, 0, 1.0, -1.0]])
    batch = observations(teacher, 300)
    shift = (act(distill(teacher, make_vec_env(SampledEnv, 16), minutes=0.15).model, batch) - act(teacher, batch)).mean(
        0
    )
    assert shift[0] > 0.02
    assert shift[1] < -0.02


@pytest.mark.parametrize(
    ("algorithm", "actions"),
    [
        (DQN, spaces.Discrete(3)),
        (QRDQN, spaces.Discrete(3)),
        (PPO, spaces.MultiDiscrete([2, 3])),
        (A2C, spaces.Discrete(2)),
    ],
)
def test_a_student_makes_a_discrete_teachers_choices(algorithm, actions):
    def make():
        return SampledEnv(spaces.Box(-3, 3, (3,)), actions)

    options = {"net_arch": [], "n_quantiles": 1} if algorithm is QRDQN else {"net_arch": []}
    teacher = algorithm("MlpPolicy", make(), policy_kwargs=options, seed=0)
    student = distill(teacher, make_vec_env(make, 16), minutes=0.15).model
    batch = observations(teacher, 300)
    wanted = act(teacher, batch)
    assert np.mean(wanted == np.median(wanted, axis=0)) < 0.7
    assert np.mean(act(student, batch) == wanted) > 0.85
    np.testing.assert_array_equal(hw_export.load_circuit(student).predict(batch)[0], act(student, batch))


def test_the_critics_slope_is_the_teachers_own_on_dict_observations():
    env = make_vec_env(lambda: SampledEnv(spaces.Dict(a=spaces.Box(0, 1, (2,)), b=spaces.Discrete(3))), 4)
    model = SAC("MultiInputPolicy", env, buffer_size=10, policy_kwargs={"n_critics": 1})
    model._n_updates = 1
    teacher, observation = Teacher(model, env, lambda x: x), env.reset()
    teacher.fit_scale(np.float32([[-0.1, 0], [0.3, 1]]), np.zeros((0, 2)))
    labels = th.rand(4, 2) - 0.5
    actions = th.from_numpy(teacher.to_environment(labels)).requires_grad_()
    value = model.critic(model.policy.obs_to_tensor(observation)[0], actions)[0]
    stretch = th.from_numpy(teacher.to_environment(labels + 0.1)) - actions.detach()
    wanted = th.autograd.grad(value.sum(), actions)[0] * stretch / 0.1
    th.testing.assert_close(teacher.value_slope(teacher.stakes(observation, labels), labels), wanted)


@given(
    widths=st.lists(st.integers(4, 24), min_size=1, max_size=3),
    k=st.integers(2, 6),
    wiring=st.sampled_from(["candidates", "dense", "random"]),
    seed=st.integers(0, 1000),
)
def test_every_refit_lowers_the_loss_and_settling_keeps_the_actions(widths, k, wiring, seed):
    options = {"lut_layers": widths, "lut_inputs": k, "wiring": wiring, "log_alpha_init": 1}
    controller = small(SAC, options=options, seed=seed).policy.controller
    values, weights = 3 * th.randn(512, 3), th.rand(512, 2)
    targets, sources, losses = values[:, :2].tanh(), controller.layers[0].wiring.sources().clone(), []
    for _ in range(4):
        losses.append((weights * (controller(values).tanh() - targets) ** 2).sum().item())
        refit(controller, values, targets, weights, lambda: True)
    assert losses[1] < losses[0]
    assert max(np.diff(losses)) < 1e-3
    assert wiring != "random" or th.equal(controller.layers[0].wiring.sources(), sources)
    before = controller(values)
    settle(controller)
    assert th.equal(controller(values), before)


def test_states_long_lost_are_dropped():
    values = th.linspace(0, 1, 100)[:, None, None].repeat(1, 3, 1)
    values[40:, 0] = 9
    assert int((Dataset(States(values, values, values), None, 1000).states.values == 9).sum()) == 24


def test_teachers_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match=r"actions \(2,\).*actions \(1,\)"):
        distill(small(SAC), "Pendulum-v1")
    with pytest.raises(ValueError, match=r"with \[2\] choices.*with \[3\] choices"):
        distill(PPO("MlpPolicy", "CartPole-v1"), "Acrobot-v1")


@pytest.fixture
def command(tmp_path):
    TD3("MlpPolicy", "Pendulum-v1", policy_kwargs={"net_arch": [8]}).save(tmp_path / "teacher.zip")
    return ["distill", str(tmp_path / "teacher.zip"), "--lut-layers", "8", "-o", str(tmp_path / "student.zip")]


def test_ctrl_c_saves_the_best_so_far(command, tmp_path, counted_time, capsys):  # noqa: F811
    counted_time.interrupt_at = 15
    assert main([*command, "--env", "Pendulum-v1", "--minutes", "60"]) == 130
    assert "best student so far" in capsys.readouterr().out
    assert SAC.load(tmp_path / "student.zip", gym.make("Pendulum-v1")).policy.architecture.lut_layers == (8,)


def test_the_command_names_both_shapes_and_overwrites_nothing(command, tmp_path, capsys):
    assert main([*command, "--env", "MountainCarContinuous-v0"]) == 1
    error = capsys.readouterr().err
    assert "(3,)" in error
    assert "(2,)" in error
    (tmp_path / "student.zip").write_text("mine")
    assert main([*command, "--env", "Pendulum-v1"]) == 1
    assert "--force" in capsys.readouterr().err
    assert (tmp_path / "student.zip").read_text() == "mine"
