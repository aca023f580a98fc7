"""A student keeps its teacher's limits on how fast an action changes, and the sums that guards brought."""

import warnings
from math import inf

import numpy as np
import pytest
from counted_time import counted_time  # noqa: F401
from gymnasium import spaces
from policy_tools import SampledEnv, small
from random_circuits import played
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import hw_export
import sb3_dwc
from hw_export.exporter import stages
from hw_export.ports import output_words
from hw_export.ports.bus import Bus
from hw_export.rules import check
from hw_export.rules.guard import add_guards
from sb3_dwc.distillation.budget import search

pytestmark = pytest.mark.usefixtures("counted_time")
RULES = [
    {"name": "slow", "then": {"action_0_change": [-0.2, 0.03]}, "yields": True},
    {"name": "apart", "when": {"obs_0 - 0.5 * obs_1": [1, inf]}, "then": {"action_0": [-inf, -0.25]}},
]


def env():
    return SampledEnv(action_space=spaces.Box(-1, 1, (2,)))


def test_a_student_keeps_a_rate_on_its_own_words_and_within_its_budget(tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "VECTORS", 200)
    monkeypatch.setattr(search, "_SAMPLES", 2048)
    teacher = add_guards(hw_export.load_circuit(small(PPO, env()).learn(64)), RULES)
    (tmp_path / "io.yml").write_text("outputs:\n- {index: 0, bits: 8, signed: false, scale: 0.008, offset: -1}\n")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The student is far worse")
        result = sb3_dwc.distill(
            teacher,
            make_vec_env(env, 4),
            io=tmp_path / "io.yml",
            minutes=0.05,
            progress_bar=False,
            max_luts=220,
            direct=False,
        )
    result.model.save(tmp_path / "student.zip")
    made = hw_export.export(tmp_path / "student.zip", tmp_path / "hw")
    bus = Bus(made.interface.inputs)
    words = bus.quantize(np.random.default_rng(0).normal(0, 1, (20, 3)).repeat(5, axis=0))
    sensors = bus.value(words).astype(np.float32)
    actions = played(type(result.model).load(tmp_path / "student.zip"), sensors)
    np.testing.assert_array_equal(played(made.circuit, sensors), actions)
    driven = made.interface.outputs[0].value(output_words(made.circuit, made.interface, words)[:, 0])
    np.testing.assert_array_equal(np.float32(driven), actions[:, 0])
    assert np.diff(driven).max() == pytest.approx(0.024)
    assert [own.verdict for own in check(made.folder, RULES, exact_bounds=False)] == ["proved"] * 2
    assert not hw_export.export(tmp_path / "student.zip", tmp_path / "free", drop="guard").circuit.guards
    assert made.rtl.luts.total() <= result.luts <= 220
