"""A policy whose actions have direct paths, and the circuit that it becomes."""

import numpy as np
import pytest
import torch as th
from policy_tools import SampledEnv, act, observations, small
from stable_baselines3 import SAC

import hw_export
from sb3_dwc.law import Law, Window


def with_a_law(rng):
    """The second of two actions has one."""
    model = small(SAC, seed=int(rng.integers(100)))
    codes = tuple(Window(i, rng.uniform(-2, -1), rng.uniform(3, 5) / 2**n, n) for i, n in [(2, 12), (0, 7)])
    terms = ((0, int(rng.integers(3)), 2), (0, 5, -2), (1, 0, -32))
    word = (10, True, float(rng.choice([-1, 1])) / 511, 0.0)
    model.policy.controller.laws = None, Law(codes, terms, int(rng.integers(-99, 99)), 2, -400, 511, word, 900)
    return model


@pytest.mark.parametrize("seed", range(3))
def test_the_circuit_and_the_loaded_model_act_as_the_policy_does(seed, tmp_path):
    rng = np.random.default_rng(seed)
    (model := with_a_law(rng)).save(tmp_path / "model.zip")
    circuit, batch = hw_export.load_circuit(tmp_path / "model.zip"), observations(model, 2000)
    for code in circuit.codes:
        edges = rng.choice(code.edges, 1000)
        batch[:1000, code.sensor] = np.where(rng.random(1000) < 0.5, edges, np.nextafter(edges, -np.inf))
    batch[:3] = np.float32([[np.nan], [np.inf], [-np.inf]])
    actions = act(model, batch)
    assert [action.direct is None for action in circuit.actions] == [True, False]
    assert len(np.unique(actions[:, 1])) > 300 and len(np.unique(circuit.groups[1].table)) > 3
    np.testing.assert_array_equal(circuit.predict(batch)[0], actions)
    np.testing.assert_array_equal(act(SAC.load(tmp_path / "model.zip"), batch), actions)
    np.testing.assert_array_equal(model.predict(batch[5])[0], actions[5], strict=True)


def test_it_refuses_to_learn_or_to_act_without_its_path(tmp_path):
    with_a_law(np.random.default_rng(0)).save(tmp_path / "model.zip")
    model = SAC.load(tmp_path / "model.zip", SampledEnv())
    for attempt in lambda: model.learn(1), lambda: model.policy(th.zeros(1, 3)):
        with pytest.raises(ValueError, match=r"direct path.*direct=False"):
            attempt()


def test_a_law_on_a_sensor_that_is_not_there_is_damage(tmp_path):
    controller = (model := with_a_law(np.random.default_rng(0))).policy.controller
    controller.laws = None, controller.laws[1].renumbered({0: 0, 2: 3})
    model.save(tmp_path / "model.zip")
    with pytest.raises(hw_export.ExportError, match="damaged"):
        hw_export.load_circuit(tmp_path / "model.zip")
