"""The fused update against SB3's own `SAC.train`, and its matrix kernels against numpy."""

import copy
import gc
import threading
import warnings
import weakref

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from hypothesis import example, given, strategies as st
from policy_tools import SampledEnv, act, changed, observations, small, state
from stable_baselines3 import SAC
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sb3_dwc.fused import products, replay, update
from sb3_dwc.fused.critic import Critic
from sb3_dwc.fused.plan import find_update
from sb3_dwc.fused.products import TorchMultiplier
from sb3_dwc.kernels.matrix import Multiplier

BATCH = 64


@pytest.fixture(params=[True, False], ids=["kernels", "torch's products"])
def either_products(request, monkeypatch):
    monkeypatch.setattr(products, "OWN_KERNELS", request.param)


class FallingEnv(SampledEnv):
    def step(self, action):
        observation, reward, _, truncated, info = super().step(action)
        return observation, reward, self.np_random.random() < 0.2, truncated, info


def filled(fused, env=FallingEnv, options=None, **settings):
    options = {"net_arch": [64, 32], "log_alpha_init": 1.0, "fused_update": fused, **(options or {})}
    settings = {"learning_starts": 100, "batch_size": BATCH, "learning_rate": 1e-3, **settings}
    return small(SAC, env(), options, **settings).learn(100)


def trained(model, steps=3):
    model.set_random_seed(1)
    model.train(steps, model.batch_size)
    return model


def moments(model):
    """Adam's first moments, which are averages of the gradients."""
    optimizers = filter(None, [model.actor.optimizer, model.critic.optimizer, model.ent_coef_optimizer])
    return [o.state[p]["exp_avg"] for o in optimizers for p in o.param_groups[0]["params"] if o.state[p]]


def assert_alike(stock, fused):
    for theirs, ours in zip(moments(stock), moments(fused), strict=True):
        assert (theirs - ours).norm() <= 1e-3 * theirs.norm()


def mixed_observations():
    return FallingEnv(spaces.Dict({"a": spaces.Box(-1, 1, (2, 2), np.float64), "b": spaces.Discrete(3)}))


CASES = {
    "plain": {},
    "many actions and few samples": {"env": lambda: FallingEnv(action_space=spaces.Box(-1, 1, (70,))), "batch_size": 4},
    "many actions and many samples": {
        "env": lambda: FallingEnv(action_space=spaces.Box(-1, 1, (17,))),
        "batch_size": 128,
    },
    "odd sizes": {"batch_size": 50, "options": {"net_arch": [70, 9]}},
    "weight decay": {"options": {"critic_weight_decay": 5}},
    "saving memory": {"optimize_memory_usage": True, "replay_buffer_kwargs": {"handle_timeout_termination": False}},
    "n-step returns": {"n_steps": 3, "gamma": 0.5},
    "fixed entropy": {"ent_coef": 0.3},
    "lagging targets": {"target_update_interval": 2, "tau": 0.5},
    "three deep critics": {"options": {"n_critics": 3, "net_arch": [32, 64, 32]}},
    "one shallow critic": {"options": {"n_critics": 1, "net_arch": [32]}},
    "other wirings": {"options": {"wiring": ["dense", "random"]}},
    "more bits than pins": {"options": {"thermometer_bits": 63}},
    "learnt sums": {"options": {"sums": 5, "sum_terms": 2}},
    "given sums": {"options": {"sums": [{2: 1, 0: -1}]}},
    "delayed actor": {"options": {"actor_delay": 2, "actor_lr_factor": 0.5}},
    "dict observations": {"env": mixed_observations},
    "wide spaces": {"env": lambda: FallingEnv(spaces.Box(-1, 1, (31,)), spaces.Box(-1, 1, (35,)))},
    "VecNormalize": {"env": lambda: VecNormalize(DummyVecEnv([FallingEnv] * 2))},
}


@pytest.mark.parametrize("case", CASES)
def test_it_gives_the_gradients_and_logs_of_sb3s_update(case, either_products):
    stock, fused = (trained(filled(flag, **CASES[case])) for flag in (False, True))
    assert_alike(stock, fused)
    assert not all(map(th.equal, moments(stock), moments(fused))), "SB3's update ran both times"
    assert dict(fused.logger.name_to_value) == pytest.approx(dict(stock.logger.name_to_value), rel=1e-4)
    start, theirs, ours = state(filled(False, **CASES[case])), state(stock), state(fused)
    assert changed(start, ours) == changed(start, theirs)
    for name in changed(start, theirs):
        if "target" in name or name.endswith(("shift", "scale", "tables")):
            # The median, since Adam's first steps turn a tiny gradient of either sign into a whole step.
            moved = (theirs[name] - start[name]).abs().float()
            assert (theirs[name] - ours[name]).abs().median() <= 0.1 * moved.mean(), name


@pytest.mark.parametrize(
    "part", ["critic.qf0.0", "actor.controller.layers.0", "actor.controller.sums", "actor.log_std"]
)
def test_frozen_parameters_stay_on_the_fast_path_and_stay_as_they_are(part):
    stock, fused = (filled(flag, options={"sums": 3, "critic_weight_decay": 1}) for flag in (False, True))
    frozen = []
    for model in stock, fused:
        module = trained(model, 2).policy.get_submodule(part).requires_grad_(False)
        frozen += [(parameter, parameter.clone()) for parameter in module.parameters()]
        trained(model, 2)
    assert find_update(fused) and all(th.equal(*pair) for pair in frozen)
    assert_alike(stock, fused)


class ScaledBuffer(NStepReplayBuffer):
    def _normalize_reward(self, reward, env=None):
        return np.tanh(reward)


class NewestBuffer(ReplayBuffer):
    def sample(self, batch_size, env=None):
        return self._get_samples(self.pos - 1 - np.arange(batch_size) % 3, env)


@pytest.mark.parametrize("kind", [ReplayBuffer, NStepReplayBuffer, ScaledBuffer, NewestBuffer])
@pytest.mark.parametrize("lanes, size", [(1, 1000), (1, 25), (2, 34)])
def test_sampling_equals_the_buffers_own(kind, lanes, size):
    model = filled(True, lambda: DummyVecEnv([FallingEnv] * lanes), replay_buffer_class=kind, buffer_size=size)
    model.set_random_seed(1)
    ours = replay.sample(model, model.policy.controller.sensors, 300)
    model.set_random_seed(1)
    theirs = model.replay_buffer.sample(300)
    np.testing.assert_array_equal(ours.values, th.cat([theirs.observations, theirs.next_observations]))
    np.testing.assert_array_equal(ours.actions, theirs.actions)
    np.testing.assert_allclose(ours.rewards, theirs.rewards[:, 0], rtol=1e-5)
    discounts = (1 - theirs.dones) * (model.gamma if theirs.discounts is None else theirs.discounts)
    np.testing.assert_allclose(ours.discounts, discounts[:, 0], rtol=1e-5)


@pytest.mark.parametrize("noise", [None, NormalActionNoise(np.zeros((2, 2)), np.ones((2, 2)))])
def test_it_explores_as_sb3_does(noise):
    def env():
        return FallingEnv(spaces.Box(-1, 1, (3, 2), np.float64), spaces.Box(2, 7, (2, 2)))

    stock, fused = (
        filled(flag, env, {"sums": 2}, action_noise=noise).learn(3, reset_num_timesteps=False) for flag in (False, None)
    )
    np.testing.assert_allclose(fused.replay_buffer.actions, stock.replay_buffer.actions, atol=1e-4)
    assert_alike(stock, fused)


def test_a_predict_of_the_users_own_still_chooses_the_actions():
    model = filled(None)
    assert find_update(model)
    model.predict = lambda *_, **__: (np.full((1, 2), 0.5), None)
    assert (model.learn(2, reset_num_timesteps=False).replay_buffer.actions[100:102] == 0.5).all()


def replace_data(model):
    for parameter in model.policy.parameters():
        parameter.data = parameter.data / 2


def replace_optimizer(model):
    model.critic.optimizer = th.optim.Adam(model.critic.parameters(), betas=(0.5, 0.9))


@pytest.mark.parametrize(
    "alter",
    [
        replace_data,
        replace_optimizer,
        lambda model: model.set_parameters(filled(False, seed=5).get_parameters()),
        lambda model: model.actor.optimizer.state.clear(),
        lambda model: model.actor.optimizer.param_groups[0].update(eps=1.0),
        lambda model: model.critic.optimizer.param_groups[0].update(weight_decay=1.0),
        lambda model: model.critic.qf0.__setitem__(0, copy.deepcopy(model.critic.qf1[0]).requires_grad_(False)),
        lambda model: model.policy.zero_grad(),
    ],
)
def test_changes_between_two_calls_take_effect(alter):
    stock, fused = filled(False), filled(None)
    for model in stock, fused:
        alter(trained(model, 2))
        alter(trained(trained(model, 1), 1))
        trained(model, 2)
    assert_alike(stock, fused)
    th.testing.assert_close(fused.actor.log_std.weight.grad, stock.actor.log_std.weight.grad, rtol=1e-3, atol=1e-5)


def test_the_default_is_fused_and_steps_aside_quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert find_update(small(SAC)) and not find_update(small(SAC, use_sde=True))
    assert not find_update(filled(False))


def test_it_comes_back_when_a_hook_is_gone():
    model = filled(None)
    with model.critic.register_forward_hook(lambda *_: None):
        assert not find_update(model)
    assert find_update(model.learn(1))


def test_a_buffer_of_another_task_is_refused(either_products):
    model = filled(None)
    model.replay_buffer = filled(None, lambda: FallingEnv(action_space=spaces.Box(-1, 1, (3,)))).replay_buffer
    with pytest.raises(ValueError, match="do not fit"):
        trained(model)


def test_a_plan_does_not_keep_its_model_alive():
    model = weakref.ref(trained(filled(None)))
    gc.collect()
    assert model() is None


def test_a_second_thread_changes_no_result(monkeypatch, either_products):
    alone, threads = trained(filled(True, options={"n_critics": 3})), set()
    monkeypatch.setattr(update, "_WORTH_A_THREAD", 0)
    monkeypatch.setattr(th, "get_num_threads", lambda: 2)
    monkeypatch.setattr(Critic, "values", lambda *a, own=Critic.values: threads.add(threading.get_ident()) or own(*a))
    assert not changed(state(alone), state(trained(filled(True, options={"n_critics": 3}))))
    assert len(threads) == (2 if products.OWN_KERNELS else 1)


def test_one_call_of_several_steps_equals_several_calls():
    together, apart = trained(filled(True), 4), trained(filled(True), 1)
    for _ in range(3):
        apart.train(1, BATCH)
    assert not changed(state(together), state(apart))


def test_a_saved_model_goes_on_with_either_update(tmp_path):
    model = trained(filled(True))
    model.save(tmp_path / "model.zip")
    for flag in True, False:
        options = {"policy_kwargs": {**model.policy_kwargs, "fused_update": flag}}
        loaded = SAC.load(tmp_path / "model.zip", FallingEnv(), custom_objects=options)
        np.testing.assert_array_equal(act(loaded, observations(model)), act(model, observations(model)))
        loaded.learn(110)
        assert loaded.policy.controller.updates == 13
        assert {entry["step"].item() for entry in loaded.critic.optimizer.state.values()} == {13}


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"use_sde": True}, "use_sde"),
        ({"options": {"net_arch": []}}, "ReLU"),
        ({"options": {"activation_fn": th.nn.Tanh}}, "ReLU"),
        ({"options": {"optimizer_class": th.optim.AdamW}}, "Adam"),
        ({"options": {"kernels": False}}, "kernels=True"),
    ],
)
def test_what_it_cannot_do_is_left_to_sb3(settings, cause):
    with pytest.warns(UserWarning, match=cause):
        fused = trained(filled(True, **settings))
    assert not changed(state(trained(filled(False, **settings))), state(fused))


def insert(module):
    def alter(model):
        for network in (*model.critic.q_networks, *model.critic_target.q_networks):
            network.insert(1, copy.deepcopy(module))

    return alter


def regroup(model):
    first, *rest = model.critic.parameters()
    model.critic.optimizer = th.optim.Adam([{"params": [first], "betas": (0.5, 0.9)}, {"params": rest}])


def tie(model):
    for critic in model.critic, model.critic_target:
        critic.qf0[0] = critic.qf1[0]


def subclass(module):
    module.__class__ = type("Own", (type(module),), {})


@pytest.mark.parametrize(
    "alter, cause",
    [
        (lambda model: model.critic.qf1[0].weight.register_hook(th.zeros_like), "parameters with no hooks"),
        (lambda model: model.critic.optimizer.register_step_pre_hook(lambda *_: None), "optimisers with no hooks"),
        (lambda model: model.ent_coef_optimizer.register_step_post_hook(lambda *_: None), "optimisers with no hooks"),
        (lambda model: model.critic_target.qf0[1].register_forward_hook(lambda _, __, y: 2 * y), "hooks"),
        (lambda model: model.actor.latent_pi.register_forward_pre_hook(lambda *_: None), "own actor"),
        (insert(th.nn.Dropout(0.1)), "no other layers"),
        (insert(th.nn.LayerNorm(64)), "no other layers"),
        (lambda model: subclass(model.actor), "own actor"),
        (lambda model: subclass(model.actor.controller.head), "own actor"),
        (lambda model: subclass(model.critic), "own critics"),
        (tie, "share no weights"),
        (regroup, "one parameter group"),
    ],
)
def test_what_was_changed_after_construction_is_left_to_sb3(alter, cause):
    stock, fused = filled(False), filled(True)
    assert find_update(fused)
    alter(stock), alter(fused)
    with pytest.warns(UserWarning, match=cause):
        trained(fused, 1)
    assert not changed(state(trained(stock, 1)), state(fused))


@pytest.mark.parametrize("name", ["actor", "critic", "critic_target"])
def test_compiled_networks_are_left_to_sb3(name):
    model = filled(True)
    setattr(model, name, th.compile(getattr(model, name), backend="eager"))
    with pytest.warns(UserWarning, match="not compiled"):
        assert not find_update(model)


def test_a_nan_observation_is_named():
    model = filled(True)
    model.replay_buffer.observations[:, :, 1] = np.nan
    with pytest.raises(ValueError, match="obs_1"):
        trained(model)


@pytest.mark.parametrize("kind", [Multiplier, TorchMultiplier])
@given(st.tuples(*[st.integers(1, 140)] * 3), st.sampled_from([0, 0.3, 1]), st.integers(0, 2**31))
@example((68, 132, 140), 1, 0)  # with AVX-512, dense rows go four at a time
@example((4, 3, 64), 0.8, 0)
def test_products_match_numpy(kind, sizes, density, seed):
    rng, (rows, inner, columns), multiplier = np.random.default_rng(seed), sizes, kind()
    left, right, bias = (rng.standard_normal(shape, np.float32) for shape in [(rows, inner), (inner, columns), columns])
    left *= rng.random(left.shape) < density
    exact, out = left.astype(float) @ right, np.full((rows, columns), np.nan, np.float32)
    np.testing.assert_allclose(multiplier.times(left, right, out.copy()), exact, atol=1e-4)
    np.testing.assert_allclose(multiplier.transposed_times(left.T.copy(), right, out.copy()), exact, atol=1e-4)
    for relu, expected in (False, exact + bias), (True, np.maximum(exact + bias, 0)):
        np.testing.assert_allclose(multiplier.linear(left, right.T.copy(), bias, out.copy(), relu), expected, atol=1e-4)


@pytest.mark.parametrize("kind", [Multiplier, TorchMultiplier])
@pytest.mark.parametrize("size", [70, 72])
@pytest.mark.parametrize("column", [3, 69])
def test_a_relu_does_not_hide_a_nan(column, size, kind):
    values, ones = np.ones((2, size, size), np.float32)
    values[-1, column] = np.nan
    result = kind().linear(values, ones, ones[0], np.empty_like(ones), relu=True)
    assert np.isnan(result[-1]).all() and (result[:-1] == size + 1).all()
