"""SB3's habits, and the ways in which its algorithms touch a policy."""

import copy

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from policy_tools import SampledEnv, act, changed, observations, small, state
from sb3_contrib import TQC, CrossQ
from stable_baselines3 import DDPG, PPO, SAC, TD3
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv
from stable_baselines3.sac.policies import Actor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sb3_dwc.saved import read_controller


def test_ppo_learns_cartpole():
    options = {"lut_layers": [64, 64], "thermometer_span": 3, "log_alpha_init": 1.5, "net_arch": [64]}
    model = small(PPO, make_vec_env("CartPole-v1", 8), options, n_steps=128, batch_size=256, n_epochs=8)
    assert evaluate_policy(model, make_vec_env("CartPole-v1", 5, seed=1))[0] < 60
    model.learn(20_000)
    assert evaluate_policy(model, make_vec_env("CartPole-v1", 5, seed=1))[0] > 200


@pytest.mark.parametrize("fused", [False, True])
def test_sac_learns_pendulum(fused):
    options = {"lut_layers": [64], "thermometer_span": 2, "log_alpha_init": 1.5, "net_arch": [32, 32]}
    settings = {"learning_starts": 3000, "buffer_size": 30_000, "batch_size": 128, "gamma": 0.95, "tau": 0.05}
    env, options["fused_update"] = make_vec_env("Pendulum-v1", 8), fused
    model = small(SAC, env, options, n_steps=3, ent_coef=0.05, learning_rate=lambda left: 0.03 * left, **settings)
    model.learn(12_000)
    # Hanging and swinging at random both cost more than 1,000.
    assert evaluate_policy(model, make_vec_env("Pendulum-v1", 10, seed=1))[0] > -400


@pytest.mark.parametrize("algorithm", [SAC, DDPG, PPO])
def test_the_actor_takes_its_share_of_a_scheduled_rate(algorithm):
    settings = {"n_epochs": 1} if algorithm is PPO else {"learning_starts": 15}
    model = small(algorithm, None, {"actor_lr_factor": 0.1}, learning_rate=lambda left: 0.02 + left, **settings)
    before = state(model)
    model.learn(16)  # one update, at the schedule's end; Adam's first step is as large as its rate
    moves = {
        name: (tensor - before[name]).abs().max() for name, tensor in state(model).items() if tensor.is_floating_point()
    }
    assert max(move for name, move in moves.items() if "tables" in name) == pytest.approx(0.002, rel=0.02)
    assert max(move for name, move in moves.items() if "qf0" in name or "value_net" in name) == pytest.approx(
        0.02, rel=0.02
    )


@pytest.mark.parametrize(
    ("algorithm", "options", "settings"),
    [
        (PPO, {}, {"n_steps": 32}),
        (SAC, {"fused_update": False}, {"train_freq": 32, "learning_starts": 0}),
        (SAC, {"fused_update": True}, {"train_freq": 32, "learning_starts": 0}),
    ],
)
def test_a_rollout_past_the_end_of_a_linear_schedule_leaves_the_circuit_alone(algorithm, options, settings):
    model = small(algorithm, None, options, learning_rate=lambda left: 0.01 * left, **settings)
    before = state(model)
    model.learn(20)
    assert model.logger.name_to_value["train/learning_rate"] == 0 < model.policy.controller.updates
    assert not [name for name in changed(before, state(model)) if name.endswith(("tables", "scores", "beta"))]


def test_a_model_loaded_with_a_rate_of_zero_as_enjoy_does_keeps_its_factor(tmp_path):
    small(SAC, options={"actor_lr_factor": 0.3}).learn(20).save(tmp_path / "model.zip")
    model = SAC.load(tmp_path / "model.zip", SampledEnv(), custom_objects={"learning_rate": 0.0})
    before = state(model)
    assert not [name for name in changed(before, state(model.learn(20))) if "tables" in name]
    assert model.policy.actor_lr_factor == 0.3


def test_the_controller_waits_for_actor_delay():
    model = small(SAC, options={"actor_delay": 10})
    before = state(model)
    assert not [name for name in changed(before, state(model.learn(22))) if "layers" in name or "head" in name]
    assert [name for name in changed(before, state(model.learn(1, reset_num_timesteps=False))) if "tables" in name]


def test_a_frozen_actor_is_matched_by_its_target_in_the_end():
    model = small(TD3, policy_delay=1, tau=0.1).learn(130)
    batch = th.tensor(observations(model))
    assert not th.allclose(model.actor(batch), model.actor_target(batch), atol=1e-3)
    model.lr_schedule = lambda _: 0.0
    model.train(gradient_steps=200, batch_size=20)  # past two redraws
    online, target = model.actor.controller, model.actor_target.controller
    assert th.equal(online.popcounts(online.normalize(batch)), target.popcounts(target.normalize(batch)))
    th.testing.assert_close(model.actor(batch), model.actor_target(batch), atol=2e-6, rtol=0)


@pytest.mark.parametrize("algorithm", [SAC, TQC, TD3])
def test_target_critics_use_the_live_statistics(algorithm):
    model = small(algorithm, tau=1.0).learn(32)
    batch, actions = th.tensor(observations(model)), th.zeros(100, 2)
    assert (
        model.policy.controller.normalizer.shift.min() > 0.05 or model.policy.controller.normalizer.scale.max() < 0.95
    )
    th.testing.assert_close(model.critic_target(batch, actions), model.critic(batch, actions))


def test_writes_through_data_take_effect_at_once():
    model = small(SAC).learn(20)
    batch, layer = observations(model), model.policy.controller.layers[-1]
    for tensor in layer.tables, layer.wiring.scores:
        before = act(model, batch)
        tensor.data.neg_()
        assert not np.array_equal(act(model, batch), before)


def test_ppos_first_minibatch_has_a_ratio_of_one():
    model = small(PPO, n_epochs=50)  # each rollout's last update is a redraw
    train, gaps = model.train, []

    def check_then_train():
        model.policy.set_training_mode(True)
        data = next(model.rollout_buffer.get())
        gaps.append((model.policy.evaluate_actions(data.observations, data.actions)[1] - data.old_log_prob).abs().max())
        train()

    model.train = check_then_train
    model.learn(64)
    assert len(gaps) == 4
    assert max(gaps) < 1e-5


def test_the_normaliser_follows_crossqs_switch():
    model = small(CrossQ).learn(30)
    normalizer, batch = model.policy.controller.normalizer, th.tensor(observations(model))
    model.policy.set_training_mode(True)
    for mode in False, True:
        count = normalizer.batches
        model.actor.set_bn_training_mode(mode)
        model.actor.action_log_prob(batch)
        normalizer.update()
        assert normalizer.batches == count + mode


@pytest.mark.parametrize("algorithm", [SAC, PPO])
def test_net_arch_and_activation_shape_the_critics(algorithm):
    options = {"net_arch": {"pi": [99], "qf": [7, 5], "vf": [7, 5]}, "activation_fn": th.nn.ELU}
    policy = small(algorithm, options=options).learn(20).policy
    critic = policy.critic.qf0 if algorithm is SAC else policy.mlp_extractor.value_net
    assert (critic[0].out_features, type(critic[1]), critic[2].out_features) == (7, th.nn.ELU, 5)
    assert not any(99 in parameter.shape for parameter in policy.parameters())


@pytest.mark.parametrize("algorithm", [SAC, TQC])
def test_the_fast_critic_has_autograds_gradients(algorithm):
    model = small(algorithm, options={"net_arch": [9, 8]})
    critic, batch, actions = model.critic, th.tensor(observations(model)), th.randn(100, 2)

    def fast(actions):
        values = critic(batch, actions)
        return th.stack(values, dim=1) if algorithm is SAC else values

    def plain(actions):
        return th.stack([net(th.cat([batch, actions], dim=1)) for net in critic.q_networks], dim=1)

    th.testing.assert_close(*(th.autograd.grad(f(actions).square().sum(), critic.parameters()) for f in (fast, plain)))
    actions.requires_grad_()
    th.testing.assert_close(*(th.autograd.grad(f(actions).amin(dim=1).sum(), actions) for f in (fast, plain)))


def test_log_probabilities_are_sb3s():
    model = small(SAC)
    batch, results = th.tensor(observations(model)), []
    for method in type(model.actor).action_log_prob, Actor.action_log_prob:
        th.manual_seed(0)
        results.append(method(model.actor, batch))
    th.testing.assert_close(*results, atol=1e-4, rtol=1e-4)


def test_ppos_log_probabilities_and_entropy_are_sb3s():
    model = small(PPO).learn(32)
    batch = th.tensor(observations(model))
    actions, _, log_prob = model.policy(batch)
    stock = model.policy.get_distribution(batch)
    expected = stock.log_prob(actions), stock.entropy()
    th.testing.assert_close(log_prob, expected[0])
    th.testing.assert_close(model.policy.evaluate_actions(batch, actions)[1:], expected)


def test_the_torch_version_trains_as_the_kernels_do():
    fast, plain = (small(SAC, options={"kernels": kernels}).learn(15) for kernels in (True, False))
    th.testing.assert_close(list(fast.policy.parameters()), list(plain.policy.parameters()), atol=1e-4, rtol=0)


@pytest.mark.parametrize("optimizer", [th.optim.SGD, th.optim.AdamW, th.optim.RMSprop])
def test_other_optimisers_clamp_and_redraw(optimizer):
    model = small(PPO, options={"optimizer_class": optimizer}, n_epochs=100)
    layer = model.policy.controller.layers[0]
    layer.tables.data *= 3
    candidates = layer.wiring.candidates.clone()
    model.learn(16)
    assert layer.tables.abs().max() <= 1
    assert not th.equal(layer.wiring.candidates, candidates)


def test_awkward_sensors_are_resolved_and_constant_ones_ignored():
    centre, spread = np.array([0, 101_325, 7]), np.array([1e-6, 5, 0])
    env = SampledEnv(spaces.Box(-np.inf, np.inf, (3,), np.float64), draw=lambda rng: rng.normal(centre, spread))
    model = small(PPO, env, n_steps=256, batch_size=64).learn(256)
    batch = np.random.default_rng(0).normal(centre, spread, (1000, 3))
    normalized = model.policy.controller.normalize(th.tensor(batch)).numpy()
    np.testing.assert_allclose(normalized.mean(axis=0), 0, atol=0.25)
    np.testing.assert_allclose(normalized.std(axis=0), [1, 1, 0], atol=0.2)
    np.testing.assert_array_equal(act(model, batch + [0, 0, 0.01]), act(model, batch))  # noqa: RUF005


@pytest.mark.parametrize("algorithm", [SAC, TD3, PPO])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_observation_stops_training_and_spares_the_statistics(algorithm, bad):
    model = small(algorithm, SampledEnv(draw=lambda rng: np.float32([0, bad if rng.random() < 0.3 else 1, 2])))
    with pytest.raises(ValueError, match="obs_1 was NaN or infinite"):
        model.learn(40)
    assert all(tensor.isfinite().all() for tensor in state(model).values())


def test_both_normalisers_treat_special_values_alike():
    fast = small(SAC).learn(20).policy.controller.normalizer
    fast.scale[2] = 0
    plain = copy.deepcopy(fast)
    plain.kernels = False
    values = th.tensor([np.nan, np.inf, -np.inf, 1e38, 0.3, -0.0])[:, None].repeat(1, 3)
    assert th.equal(fast(values), plain(values))
    assert fast(values)[:3].tolist() == [[-10, -10, 0], [10, 10, 0], [-10, -10, 0]]


@pytest.mark.filterwarnings("ignore:Training and eval env")
def test_forked_workers_n_step_returns_and_callbacks(tmp_path):
    small(SAC).learn(14)  # the kernels have run before the fork
    threads = th.get_num_threads()
    env = make_vec_env(SampledEnv, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    callbacks = [
        CheckpointCallback(10, str(tmp_path)),
        EvalCallback(make_vec_env(SampledEnv), eval_freq=10, best_model_save_path=str(tmp_path), verbose=0),
    ]
    small(SAC, env, n_steps=3, device="cpu").learn(40, callbacks)
    env.close()
    assert read_controller(tmp_path / "rl_model_40_steps.zip").updates == 13
    assert read_controller(tmp_path / "best_model.zip").updates > 0
    assert th.get_num_threads() == threads


@pytest.mark.parametrize("algorithm", [SAC, PPO])
def test_tensorboard_shows_the_heads_scale_and_the_rates_of_change(algorithm, tmp_path):
    small(algorithm, tensorboard_log=str(tmp_path), learning_rate=0.05).learn(48, log_interval=1)
    events = EventAccumulator(str(next(tmp_path.iterdir()))).Reload()
    assert all(events.Scalars(f"dwc/{name}")[-1].value > 0 for name in ("alpha", "wiring_change", "table_change"))


@pytest.mark.parametrize("algorithm, fused", [(SAC, False), (SAC, True), (TQC, False), (CrossQ, False), (DDPG, False)])
def test_critic_weight_decay_shrinks_the_critics_matrices_alone(algorithm, fused, tmp_path):
    def one_update(decay):
        options = {"critic_weight_decay": decay, "fused_update": fused}
        small(algorithm, options=options, batch_size=16).save(tmp_path / "model.zip")
        model = algorithm.load(tmp_path / "model.zip", SampledEnv())
        before = [parameter.detach().clone() for parameter in model.critic.parameters()]
        return before, list(model.learn(13).critic.parameters())

    (start, plain), (_, decayed) = one_update(0), one_update(5)
    for first, without, with_decay in zip(start, plain, decayed, strict=True):
        th.testing.assert_close(without - with_decay, 5 * 0.01 * first * (first.ndim > 1), atol=1e-6, rtol=0)
