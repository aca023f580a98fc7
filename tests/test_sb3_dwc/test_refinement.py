"""RL by exact refits, as a distilled student goes on with."""

import copy

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from policy_tools import SampledEnv, act, assert_exports_exactly, changed, observations, small, state
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from sb3_dwc.refinement import update
from sb3_dwc.refinement.refit import refit_head

OPTIONS = {"refit_interval": 50, "actor_delay": 100, "log_alpha_init": 1, "thermometer_span": 2}


@pytest.fixture(autouse=True)
def few_states(monkeypatch):
    monkeypatch.setattr(update, "_LEAST_STATES", 100)


class Follower(SampledEnv):
    """The best action is half of the first sensor, and rewards are in any units."""

    def __init__(self, scale=1.0, offset=0.0):
        super().__init__(spaces.Box(-1, 1, (2,)), spaces.Box(-1, 1, (1,)))
        self.scale, self.offset = scale, offset

    def observe(self):
        self.last = super().observe()
        return self.last

    def step(self, action):
        reward = self.offset - self.scale * float(action[0] - self.last[0] / 2) ** 2
        observation, _, *rest = super().step(action)
        return observation, reward, *rest


@pytest.mark.parametrize("scale, offset", [(1, 0), (1e-4, 0), (1000, 1000)])
def test_refits_gain_return_whatever_the_rewards_units(scale, offset):
    model = small(SAC, Follower(scale, offset), OPTIONS, gamma=0.5, batch_size=64, learning_starts=50)
    batch = observations(model, 1000)
    before = np.mean((act(model, batch) - batch[:, :1] / 2) ** 2)
    after = np.mean((act(model.learn(1000), batch) - batch[:, :1] / 2) ** 2)
    assert after < 0.9 * before  # The pull towards the start allows no more than a part of the way.


def test_only_a_refit_moves_the_actor_and_it_waits_for_the_delay_and_for_states(tmp_path):
    model = small(SAC, Follower(), OPTIONS, learning_starts=10)
    start = state(model)
    moved = changed(start, state(model.learn(109)))
    assert not {f"actor.{name}" for name, _ in model.actor.named_parameters()} & set(moved)
    assert any(name.startswith("critic_target") for name in moved)
    assert "actor.controller.head.beta" in changed(start, state(model.learn(1, reset_num_timesteps=False)))
    assert_exports_exactly(model, tmp_path)

    loaded, batch = SAC.load(tmp_path / "exported.zip", Follower()), observations(model)
    np.testing.assert_array_equal(act(loaded.learn(99, reset_num_timesteps=False), batch), act(model, batch))
    assert (act(loaded.learn(1, reset_num_timesteps=False), batch) != act(model, batch)).any()


def test_the_circuit_drives_the_warm_up():
    model = small(SAC, Follower(), OPTIONS, learning_starts=50)
    model.actor.log_std.bias.data.fill_(-20)
    buffer = model.learn(40).replay_buffer
    np.testing.assert_allclose(buffer.actions[:40, 0], act(model, buffer.observations[:40, 0]), atol=0.05)


@pytest.mark.parametrize("settings", [{}, {"n_steps": 3}])
def test_the_fused_step_is_the_plain_one(settings):
    options = {**OPTIONS, "critic_weight_decay": 0.1}
    fused, plain = (
        small(SAC, None, {**options, "fused_update": fused}, **settings).learn(30) for fused in (True, False)
    )
    for ours, theirs in zip(fused.policy.parameters(), plain.policy.parameters(), strict=True):
        th.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    "space",
    [
        spaces.Dict(position=spaces.Box(-1, 1, (2, 2)), mode=spaces.Discrete(3)),
        spaces.MultiDiscrete([3, 4]),
        spaces.Box(-1, 1, (3,)),
    ],
)
def test_any_observations_are_refitted_from_a_full_buffer_of_many_environments(space, tmp_path):
    env = make_vec_env(lambda: SampledEnv(space, spaces.Box(-3, 1, (2, 1))), 3)
    model = small(SAC, VecNormalize(env, norm_obs=False), {"refit_interval": 20}, buffer_size=45)
    start = state(model)
    assert "actor.controller.head.beta" in changed(start, state(model.learn(150)))
    assert_exports_exactly(model, tmp_path)


def test_ctrl_c_in_a_refit_leaves_the_circuit_as_it_was(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(update, "refit_head", interrupt)
    model = small(SAC, Follower(), OPTIONS)
    before = act(model, batch := observations(model))
    with pytest.raises(KeyboardInterrupt):
        model.learn(200)
    np.testing.assert_array_equal(act(model, batch), before)


@pytest.mark.parametrize("fused", [True, False])
def test_a_nan_reward_is_named(fused):
    with pytest.raises(ValueError, match="A stored reward is NaN"):
        small(SAC, Follower(offset=np.nan), {**OPTIONS, "fused_update": fused}).learn(30)


def test_the_heads_refit_finds_another_head():
    model = small(SAC, None, OPTIONS)
    controller, values = model.policy.controller, th.from_numpy(observations(model, 500))
    other = copy.deepcopy(controller).requires_grad_(False)
    other.head.log_alpha += th.tensor([0.2, -0.1])
    other.head.beta += th.tensor([-0.1, 0.3])
    for _ in range(60):
        refit_head(controller, values, other(other.read(values)).tanh())
    th.testing.assert_close(controller.head.state_dict(), other.head.state_dict(), atol=0.01, rtol=0)


@pytest.mark.parametrize("algorithm, value", [(TD3, 10), (PPO, 10), (SAC, -1), (SAC, 2.5)])
def test_a_refit_interval_that_cannot_work_is_refused(algorithm, value):
    with pytest.raises(ValueError, match="refit_interval"):
        small(algorithm, options={"refit_interval": value})


@pytest.mark.parametrize("fused", [True, False])
def test_the_targets_move_as_often_as_sb3_would_move_them(fused):
    options = {**OPTIONS, "fused_update": fused}
    model = small(SAC, Follower(), options, learning_starts=50, tau=1.0, target_update_interval=3).learn(50)

    def lags(steps):
        model.train(steps, 8)
        return not all(map(th.equal, model.critic.parameters(), model.critic_target.parameters()))

    assert [lags(steps) for steps in (1, 2, 3, 4)] == [False, True, True, False]
