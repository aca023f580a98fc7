"""Fitting linear laws to teachers, and giving them to students."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from counted_time import counted_time  # noqa: F401
from gymnasium import spaces
from policy_tools import SampledEnv, act
from stable_baselines3.common.env_util import make_vec_env

import hw_export
import sb3_dwc
from benchmarks.direct import measure
from benchmarks.prices import counted
from examples.converter import buck
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Change, Integral
from sb3_dwc.distillation.budget import search
from sb3_dwc.distillation.budget.codes import Cut
from sb3_dwc.distillation.direct.digits import Rounder
from sb3_dwc.distillation.direct.integrals import find_integrals, totals_of, with_limits
from sb3_dwc.distillation.direct.lines import Line, Tape, fit_line

ENDS, BOTH = (-1.0, 1.0), np.ones(2, bool)


def wandering(grids, seed=0):
    """Episodes of sensors that drift about one another, on their words, with no actions yet."""
    rng = np.random.default_rng(seed)
    values = rng.uniform(1, 3, (1, 24, 1)) + rng.normal(0, 0.02, (120, 24, len(grids))).cumsum(axis=0)
    values = np.stack([grid.value(grid.quantize(values[:, :, i])) for i, grid in enumerate(grids)], axis=2)
    return Tape(values.astype(np.float32), np.zeros((120, 24, 1)), np.repeat(np.arange(120)[:, None] == 0, 24, axis=1))


def yosys_luts(model, part="xc7a15tfgg484-1"):
    return counted(hw_export.load_circuit(model), part)[1].total()


def test_a_line_is_found_behind_saturation_a_bend_and_failed_labels():
    tape = wandering([Grid(12, False, 1e-3)] * 2)
    line = tape.values @ [9.0, -7.0] - 4
    actions = np.where(tape.values[:, :, 0] > 2.9, 0.3, line.clip(*ENDS))
    actions[::7] = np.nan
    assert np.mean(np.abs(line) > 1) > 0.5
    fitted = fit_line(tape._replace(actions=actions[:, :, None]), 0, ENDS, BOTH)
    np.testing.assert_allclose([*fitted.weights, fitted.offset], [9, -7, -4], rtol=1e-3)


@pytest.mark.parametrize(
    ("second", "weights", "constant", "limits"),
    [
        (Grid(12, False, 1e-3), [-1, 1], 0, (-16, 16)),
        (Grid(12, True, -1.7e-3, 2.0), [-1, 1], 0, (-9, 18)),  # a set point on another converter
        (Grid(12, False, 1e-3), [-0.3, 0], 0.6, (-20, 20)),  # one that is built in
    ],
)
def test_an_integral_is_found_with_its_sum_and_its_limits(second, weights, constant, limits):
    tape, total = wandering(grids := [Grid(12, False, 1e-3), second]), 0
    for values, actions in zip(tape.values, tape.actions, strict=True):
        total = np.clip(total + values @ weights + constant, *limits)
        actions[:, 0] = 0.02 * total + 0.4 * (values[:, 1] - values[:, 0])
    ((free, gain),) = (gains := find_integrals(tape, 0, ENDS, BOTH, dict(enumerate(grids)))).items()
    assert [own.sensor for own in free.addends] == np.flatnonzero(weights).tolist()
    # Each step adds what the teacher's does, to less than half a word, so no offset is left.
    gained = gain / 0.02 * np.diff(totals_of(free, tape)[:, :, 0].astype(float), axis=0)
    assert np.abs(gained - tape.values[1:] @ weights - constant).mean() < 5e-4
    (rule,) = with_limits(gains, tape, 0, ENDS, BOTH)
    np.testing.assert_allclose(np.sort(np.array([rule.low, rule.high]) * rule.unit * gain / 0.02), limits, rtol=0.2)


def test_a_teacher_with_no_state_has_no_integral():
    tape = wandering(grids := [Grid(12, False, 1e-3)] * 2)
    tape.actions[:, :, 0] = np.tanh(3 * (tape.values[:, :, 1] - tape.values[:, :, 0]))
    assert find_integrals(tape, 0, ENDS, BOTH, dict(enumerate(grids))) == {}


@pytest.mark.parametrize("scale", [1 / 511, -0.0031])
def test_dearer_luts_give_smaller_laws_whose_loss_is_known(scale):
    rng, words = np.random.default_rng(0), [Grid(12, True, 1e-3), Grid(10, False, -7e-3, 3.5), Grid(14, True, 3e-4)]
    states = np.stack([word.value(word.quantize(rng.normal(0, 0.3, 4000))) for word in words], axis=1).astype("f4")
    states = np.c_[states, states[:, 0]]  # a twin that may not be read
    wanted = states @ (weights := np.array([0.3, -0.23, 1e-4, 0.31])) + 0.05
    line = Line(weights, 0.05, np.cov(states.T) / wanted.var(), jitter=1.0)
    tolls = {Cut.slice(i, -np.inf, np.inf, word, 16): 0 for i, word in enumerate(words)}
    rounder, sizes = Rounder(line, tolls, states, Grid(10, True, scale), ENDS), []
    for price in 1e-3, 1e-4, 1e-6:
        law, loss = rounder.law(price)
        sizes.append(sum(law.codes[code].bits - shift for code, shift, _ in law.terms))
        assert law.columns == [0, 1] and all(abs(weight).bit_count() == 1 for *_, weight in law.terms)
        assert np.square(law.actions(states) - wanted.clip(*ENDS)).mean() < 2 * loss * wanted.var() + scale**2 / 6
    assert sizes == sorted(set(sizes)) and loss < 1e-4


def test_the_converters_pid_becomes_a_small_circuit_that_leaves_no_offset(counted_time, monkeypatch):  # noqa: F811
    monkeypatch.setattr("benchmarks.direct.EPISODES", 10)
    io = Path(buck.__file__).with_name("io.yml")
    result = sb3_dwc.distill(
        buck.Pid(), make_vec_env(lambda: gym.make("Buck-v0"), 8), minutes=10, max_luts=600, io=io, progress_bar=False
    )
    circuit = hw_export.load_circuit(result.model)
    assert [type(register.rule) for register in circuit.registers] == [Change, Integral]
    assert yosys_luts(result.model) <= result.luts <= 200
    ours, theirs = measure("Buck-v0", circuit.predict), measure("Buck-v0", buck.Pid().predict)
    assert ours[0] < 1.1 * theirs[0] and ours[1] < 1e-3 and ours[2] < 1.5 * theirs[2]
    assert ours == measure("Buck-v0", result.model.predict)


def test_luts_correct_a_law_where_it_bends_and_serve_an_action_that_has_none(counted_time, monkeypatch):  # noqa: F811
    class Teacher:
        def predict(self, observation, *_, **__):
            first, second, third = observation.T
            return np.c_[0.3 * first - 0.1 * second + 0.2 * (third > 2), np.cos(2 * second)], None

    monkeypatch.setattr(search, "_SAMPLES", 2048)
    monkeypatch.setattr("sb3_dwc.distillation.direct.choice.Choice.pays", lambda *_: True)
    env = make_vec_env(lambda: SampledEnv(action_space=spaces.Box(-2, 2, (2,))), 16)
    result = sb3_dwc.distill(Teacher(), env, minutes=0.15, max_luts=300, progress_bar=False)
    circuit, batch = (
        hw_export.load_circuit(result.model),
        np.random.default_rng(0).uniform(-2, 3, (999, 3)).astype("f4"),
    )
    assert [bool(action.direct) for action in circuit.actions] == [True, False]
    np.testing.assert_array_equal(circuit.predict(batch)[0], actions := act(result.model, batch))
    assert (np.abs(actions - Teacher().predict(batch)[0]).mean(axis=0) < [0.02, 0.15]).all()
    assert yosys_luts(result.model) <= result.luts <= 300
