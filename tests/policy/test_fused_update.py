"""The fused update against SB3's own `SAC.train`, and its matrix kernels against torch."""

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from policy_tools import SampledEnv, act, changed, observations, small, state
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sb3_dwc.fused import update
from sb3_dwc.kernels import bfloat16

BATCH = 64


@pytest.fixture(autouse=True)
def on_any_cpu(monkeypatch):
    """Without the instruction the kernels emulate it, which is slow but gives the same sums."""
    monkeypatch.setattr(update, "has_bfloat16", lambda: True)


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


def mixed_observations():
    return FallingEnv(spaces.Dict({"a": spaces.Box(-1, 1, (2, 2), np.float64), "b": spaces.Discrete(3)}))


CASES = {
    "plain": {},
    "n-step returns": {"n_steps": 3, "gamma": 0.5},
    "fixed entropy": {"ent_coef": 0.3},
    "lagging targets": {"target_update_interval": 2, "tau": 0.5},
    "three deep critics": {"options": {"n_critics": 3, "net_arch": [32, 64, 32]}},
    "one shallow critic": {"options": {"n_critics": 1, "net_arch": [32]}},
    "other wirings": {"options": {"wiring": ["dense", "random"]}},
    "more bits than pins": {"options": {"thermometer_bits": 63}},
    "delayed actor": {"options": {"actor_delay": 2, "actor_lr_factor": 0.5}},
    "dict observations": {"env": mixed_observations},
    "wide spaces": {"env": lambda: FallingEnv(spaces.Box(-1, 1, (31,)), spaces.Box(-1, 1, (35,)))},
    "VecNormalize": {"env": lambda: VecNormalize(DummyVecEnv([FallingEnv] * 2))},
}


@pytest.mark.parametrize("case", CASES)
def test_it_gives_the_gradients_and_logs_of_sb3s_update(case):
    stock, fused = (trained(filled(flag, **CASES[case])) for flag in (False, True))
    for theirs, ours in zip(moments(stock), moments(fused), strict=True):
        assert (theirs - ours).norm() <= 0.1 * theirs.norm()  # bfloat16 flips a few ReLUs near 0
    assert not all(map(th.equal, moments(stock), moments(fused))), "SB3's update ran both times"
    assert dict(fused.logger.name_to_value) == pytest.approx(dict(stock.logger.name_to_value), rel=0.01)
    start, theirs, ours = state(filled(False, **CASES[case])), state(stock), state(fused)
    assert changed(start, ours) == changed(start, theirs)
    for name in changed(start, theirs):
        if "target" in name or name.endswith(("shift", "scale", "tables")):
            # The median, since Adam's first steps turn a tiny gradient of either sign into a whole step.
            moved = (theirs[name] - start[name]).abs().float()
            assert (theirs[name] - ours[name]).abs().median() <= 0.1 * moved.mean(), name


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
        ({"batch_size": 50}, "multiples of 32"),
        ({"options": {"net_arch": [40]}}, "multiples of 32"),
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


def test_so_is_a_cpu_without_bfloat16(monkeypatch):
    monkeypatch.setattr(update, "has_bfloat16", lambda: False)
    with pytest.warns(UserWarning, match="BF16"):
        fused = trained(filled(True))
    assert not changed(state(trained(filled(False))), state(fused))


def test_a_nan_observation_is_named():
    model = filled(True)
    model.replay_buffer.observations[:, :, 1] = np.nan
    with pytest.raises(ValueError, match="obs_1"):
        trained(model)


@given(st.integers(1, 3), st.integers(1, 70), st.integers(1, 3), st.integers(0, 2**31))
def test_products_match_torch(row_panels, inner, column_panels, seed):
    generator = th.Generator().manual_seed(seed)
    shapes = (32 * row_panels, inner), (32 * column_panels, inner), (32 * row_panels, 32 * column_panels)
    x, w, g = (th.randn(shape, generator=generator).bfloat16().float() for shape in shapes)
    x16, w16, g16 = (bfloat16.rounded(matrix.numpy()) for matrix in (x, w, g))
    for ours, theirs in [
        (bfloat16.product(x16, bfloat16.transposed_panels(w16, inner)), x @ w.T),
        (bfloat16.product(g16, bfloat16.panels(w16))[:, :inner], g @ w),
        (bfloat16.transposed_product(bfloat16.panels(g16), bfloat16.panels(x16))[:, :inner], g.T @ x),
    ]:
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


@given(st.lists(st.floats(-(2.0**100), 2.0**100, width=32, allow_subnormal=False), min_size=1, max_size=40))
def test_rounding_is_to_the_nearest(values):
    exact = th.tensor([values])
    ours = th.from_numpy(bfloat16.rounded(exact.numpy()).view(np.int16)).view(th.bfloat16).float()
    assert th.equal((ours[:, : len(values)] - exact).abs(), (exact.bfloat16().float() - exact).abs())
    assert not ours[:, len(values) :].any()
