"""Ordinary torch and SB3 habits that must not spoil training or the circuit in silence."""

import copy
import inspect
import io
import pickle
import re
import warnings

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from policy_tools import ALGORITHMS, SampledEnv, act, assert_exports_exactly, changed, observations, small, state
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise

import hw_export
import sb3_dwc
from sb3_dwc.policies.base import DWC_OPTIONS
from sb3_dwc.saved import read_controller


class Plant(SampledEnv):
    """Gives one bad reward, and takes no NaN."""

    def __init__(self, reward=0.0, **settings):
        super().__init__(**settings)
        self.reward, self.calls = reward, 0

    def step(self, action):
        assert not np.isnan(action).any()
        observation, reward, *rest = super().step(action)
        self.calls += 1
        return observation, self.reward if self.calls == 5 else reward, *rest


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("reward", [np.nan, -np.inf])
@pytest.mark.parametrize(("algorithm", "fused"), [*((algorithm, False) for algorithm in ALGORITHMS), (SAC, True)])
def test_a_bad_reward_stops_training_and_spares_the_controller(algorithm, fused, reward):
    model = small(algorithm, Plant(reward), {"fused_update": fused}, **({"batch_size": 16} if fused else {}))
    with pytest.raises(ValueError, match="reward is NaN or infinite"):
        model.learn(60)
    assert all(parameter.isfinite().all() for parameter in model.policy.controller.parameters())


@pytest.mark.parametrize("algorithm", [SAC, TD3, PPO])
def test_nan_weights_never_reach_the_plant(algorithm):
    model = small(algorithm, Plant(), **({} if algorithm is PPO else {"learning_starts": 0}))
    model.policy.controller.head.beta.data[1] = np.nan
    with pytest.raises(ValueError, match=r"action is NaN.*learning rate"):
        model.learn(20)


def test_nan_noise_and_pinned_actions_never_reach_the_plant():
    with pytest.raises(ValueError, match="action noise"):
        small(TD3, Plant(), action_noise=NormalActionNoise(np.zeros(2), np.full(2, np.nan))).learn(5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pinned = spaces.Box(np.float32([-1, 1]), np.float32([1, 1]))
    with pytest.raises(ValueError, match="action_1 has equal bounds"):
        small(SAC, Plant(action_space=pinned)).learn(5)
    small(PPO, Plant(action_space=pinned)).learn(16)


def through_torch(policy):
    th.save(policy, file := io.BytesIO())
    return th.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    ("algorithm", "duplicate"),
    [
        (SAC, copy.deepcopy),
        (TD3, lambda model: pickle.loads(pickle.dumps(model))),
        (PPO, through_torch),
    ],
)
def test_a_copy_trains_as_the_original_does(algorithm, duplicate):
    options = {"actor_lr_factor": 0.3, "critic_weight_decay": 0 if algorithm is PPO else 1}
    model = small(algorithm, options=options)
    twin, before = duplicate(duplicate(model)), state(model)
    twin.set_random_seed(1)
    twin.learn(20)
    assert not changed(before, state(model))
    model.set_random_seed(1)
    assert not changed(state(model.learn(20)), state(twin))


def test_a_copied_policy_keeps_its_upkeep_outside_learn():
    policy = copy.deepcopy(small(PPO).policy)
    policy.evaluate_actions(th.randn(8, 3), th.zeros(8, 2))[1].sum().backward()
    policy.optimizer.step()
    assert policy.controller.updates == policy.controller.normalizer.batches == 1


def test_a_replaced_optimiser_gets_the_upkeep():
    model = small(TD3, policy_delay=1)
    model.actor.optimizer = th.optim.SGD(model.actor.parameters(), 0.1)
    assert model.learn(15).policy.controller.updates == 3


@pytest.mark.parametrize("training", [True, False])
def test_cloning_with_ones_own_optimiser_survives_rl(training):
    env = SampledEnv(spaces.Box(400, 600, (3,)))
    model = small(PPO, env, {"log_alpha_init": 1, "thermometer_span": 3, "lut_layers": [32]}, learning_rate=0.0)
    states = observations(model, 256)
    labels = (states[:, :2] - 500) / 100
    optimizer = th.optim.Adam(model.policy.parameters(), 0.05)
    model.policy.set_training_mode(training)
    for _ in range(60):
        optimizer.zero_grad()
        (model.policy.get_distribution(th.tensor(states)).mode() - th.tensor(labels)).square().mean().backward()
        optimizer.step()
    for _ in range(2):
        assert np.square(act(model, states) - labels).mean() < 0.2 * labels.var()
        model.learn(16)


class Greedy(th.nn.Module):
    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, observation):
        return self.policy._predict(observation, deterministic=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("algorithm", [SAC, PPO])
@pytest.mark.parametrize(
    "trace",
    [
        lambda net, x: th.jit.trace(net, x),
        lambda net, x: th.no_grad()(th.jit.trace)(net, x),
        lambda net, x: th.export.export(net, (x,)),
        lambda net, x: th.onnx.export(net, (x,), io.BytesIO(), dynamo=False),
        lambda net, _: th.jit.script(net),
    ],
    ids=["trace", "trace without grad", "export", "onnx", "script"],
)
def test_tracers_are_sent_to_the_exporter(algorithm, trace):
    with pytest.raises(RuntimeError, match="sb3-dwc-export"):
        trace(Greedy(small(algorithm).policy), th.zeros(1, 3))


@pytest.mark.parametrize("algorithm", [SAC, PPO])
def test_new_action_bounds_are_exported_only_if_model_and_policy_agree(algorithm, tmp_path):
    narrow = spaces.Box(-0.1, 0.05, (2,))
    for owner in "policy", "model":
        model = small(algorithm)
        (model if owner == "model" else model.policy).action_space = narrow
        with pytest.raises(hw_export.ExportError, match="different action spaces"):
            hw_export.load_circuit(model)
    model.policy.action_space = narrow
    assert_exports_exactly(model, tmp_path)
    assert_exports_exactly(algorithm.load(tmp_path / "exported.zip"), tmp_path)
    wide = {"action_space": spaces.Box(-7, 9, (2,))}
    assert_exports_exactly(algorithm.load(tmp_path / "exported.zip", custom_objects=wide), tmp_path)


def test_discrete_actions_count_from_zero_as_sb3s_do(tmp_path):
    assert_exports_exactly(small(PPO, SampledEnv(action_space=spaces.Discrete(3, start=-1))).learn(16), tmp_path)


@pytest.mark.parametrize("cast", [th.nn.Module.double, th.nn.Module.half, th.nn.Module.bfloat16])
def test_other_precisions_are_refused(cast):
    model = small(SAC)
    cast(model.policy)
    with pytest.raises(hw_export.ExportError, match=r"policy.float\(\)"):
        hw_export.load_circuit(model)


class Halved(sb3_dwc.SACDWCPolicy):
    @th.no_grad()
    def _predict(self, observation, deterministic=False):
        return super()._predict(observation, deterministic) / 2


class Renamed(sb3_dwc.SACDWCPolicy):
    pass


@pytest.mark.parametrize(
    ("alter", "name"),
    [
        (lambda model: setattr(model.policy, "__class__", Halved), "Halved._predict"),
        (lambda model: setattr(model.policy, "unscale_action", lambda action: action), "unscale_action"),
        (lambda model: setattr(model.actor.controller.head, "forward", lambda counts: counts), "PopcountHead.forward"),
        (lambda model: model.actor.register_forward_hook(lambda _, __, action: -action), "hook on GaussianActor"),
        (lambda model: setattr(model.policy, "_squash_output", False), "squash_output"),
    ],
)
def test_code_on_the_way_to_an_action_is_refused(alter, name):
    model = small(SAC)
    alter(model)
    with pytest.raises(ValueError, match=name):
        hw_export.load_circuit(model)


class Clamped(th.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def predict(self, *args, **kwargs):
        return self.inner.predict(*args, **kwargs)[0].clip(0), None


def test_a_policy_inside_ones_own_module_is_found_and_refused():
    model = small(TD3).learn(16)
    model.policy = Clamped(model.policy)
    with pytest.raises(ValueError, match=r"Clamped\.predict"):
        hw_export.load_circuit(model)


@pytest.mark.filterwarnings("error")
def test_code_elsewhere_is_no_hindrance(tmp_path):
    model = small(SAC)
    model.policy.__class__ = Renamed
    model.critic.register_forward_hook(lambda *_: None)
    model.policy = th.compile(model.policy, backend="eager")
    model.save(tmp_path / "model.zip")
    assert read_controller(tmp_path / "model.zip").custom_code == []


@pytest.mark.parametrize("algorithm", [SAC, PPO])
def test_hooks_on_a_critics_layers_run(algorithm):
    model, calls = small(algorithm), []
    layer = model.critic.qf0[0] if algorithm is SAC else model.policy.value_net
    layer.register_forward_hook(lambda *_: calls.append(1))
    model.learn(16)
    assert calls


@pytest.mark.parametrize("name", [name for name in sb3_dwc.__all__ if name.endswith("Policy")])
def test_every_option_is_typed_and_described(name):
    policy = getattr(sb3_dwc, name)
    parameters = inspect.signature(policy).parameters
    assert re.findall(r":param (\w+):", policy.__doc__) == list(parameters)
    assert all(parameter.annotation is not parameter.empty for parameter in parameters.values())
    assert {"lut_layers", "sums", "fused_update"} < set(DWC_OPTIONS) < set(parameters)
