"""The parts of `design`: what it makes of rewards, how it scores failures, and that it builds what it played."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import hw_export
from sb3_dwc.designing.bench import Trace
from sb3_dwc.designing.bends import with_ramps
from sb3_dwc.designing.blueprint import drive_blueprints
from sb3_dwc.designing.building import Builder, drive_exports
from sb3_dwc.designing.linear import Blocks, Linear, drive_linear
from sb3_dwc.designing.plant import Plant, Terms
from sb3_dwc.designing.rounding import Rounding
from sb3_dwc.designing.set_points import Error, find_errors
from sb3_dwc.designing.survey import Glance, Survey
from sb3_dwc.designing.words import open_harness, with_sensor_words
from sb3_dwc.distillation.budget.prices import Prices
from sb3_dwc.distillation.readings import Readings


def wandering(rng, actions=1):
    """Sensors 0 and 1 wander, and 2 and 3 stand still within an episode."""
    sensors = rng.standard_normal((61, 12, 4)).cumsum(axis=0) / 5 + rng.standard_normal((12, 4))
    sensors[..., 2:] = sensors[0, :, 2:]
    sensors = sensors.astype(np.float32).astype(np.float64)
    return Trace(sensors, rng.uniform(-1, 1, (60, 12, actions)), np.zeros((60, 12)), np.ones((60, 12), bool))


@pytest.mark.parametrize(
    ("reward", "wanted"),
    [
        (lambda x: -np.abs(x[1] - x[2]), [(1, 2, 1, 0)]),
        (lambda x: 5 - (x[0] - x[3]) ** 2 - 3 * (x[1] - x[2]) ** 2, [(0, 3, 1, 0), (1, 2, 1, 0)]),
        (lambda x: -((x[0] - 0.4 * x[3] - 0.3) ** 2), [(0, 3, 0.4, 0.3)]),
        (lambda x: np.exp(-np.abs(x[0] - 0.7)), [(0, 0, 0, 0.7)]),
        (lambda x: 1 + 0 * x[0], []),
    ],
)
def test_the_rewards_tell_the_set_points(reward, wanted):
    trace, driven = wandering(np.random.default_rng(0)), np.arange(4) < 2
    rewards = reward(np.moveaxis(trace.sensors[1:], 2, 0)) - 0.01 * trace.actions[..., 0] ** 2 * bool(wanted)
    found = sorted(own[:4] for own in find_errors(Survey(trace._replace(rewards=rewards), driven, ~driven)))
    assert len(found) == len(wanted) and np.allclose(found, wanted, atol=0.01)


@pytest.mark.parametrize(("last", "score"), [(-3.0, -5 - 7 * 2), (0.0, -2), (np.nan, -2 - 8 * 2)])
def test_a_failure_is_charged_for_the_steps_that_it_missed_and_a_goal_is_not(last, score):
    rewards = iter([-1.0, -1.0, last])
    env = SimpleNamespace(observation_space=spaces.Box(0, 1), action_space=spaces.Box(0, 1), spec=None)
    env.reset = lambda seed: (np.zeros(1), {})
    env.step = lambda _: (np.zeros(1), (own := next(rewards)), own != -1, False, {})
    plant, bits = Plant(lambda: env, [0.0]), np.random.get_bit_generator()
    plant.terms = Terms(10, 10, usual=-1, charge=-2)
    plant.reset()
    assert sum(plant.step(0)[1] for _ in range(3)) == score
    np.random.set_bit_generator(bits)


def test_a_slow_step_shortens_episodes_a_slow_reset_does_not_and_too_slow_a_call_is_named():
    def horizon(step, reset):
        return Glance(spaces.Box(0, 1), spaces.Box(0, 1), step, reset, 500, True, [], {}).horizon(1200)

    assert [horizon(1e-3, 0), horizon(0.1, 0), horizon(0.1, 20)] == [500, 60, 200]
    for call, paces in {"step": (1, 0), "reset": (1e-3, 30)}.items():
        with pytest.raises(ValueError, match=f"A {call} of the environment takes .* 1.25 times the time"):
            horizon(*paces)


def answers(actor, trace):
    return np.array([actor(sensors.astype(np.float32)) for sensors in trace.sensors[:-1]])


def builder_for(space, trace, errors):
    glance = Glance(gym.spaces.Box(-np.inf, np.inf, (4,)), space, 1e-5, 0, 60, True, [], {})
    readings = Readings(glance)
    return Builder(glance, readings, with_sensor_words(open_harness(space, readings, 12), readings, trace, errors, 12))


def test_a_faint_integral_is_offered_also_with_coarse_weights():
    trace, errors, blocks = wandering(np.random.default_rng(0)), (Error(0, 2, 1.0, 0.0, True),), Blocks.of(4, 1, 1)
    weights = np.zeros((1, blocks.ramps.stop))
    weights[0, blocks.sensors], weights[0, blocks.totals] = [-0.37, 0.21, 0.43, 0.13], -2e-3
    law = Linear(weights, np.zeros(1), errors, np.array([[-4.0, 4.0]]))
    harness = builder_for(spaces.Box(-3, 3), trace, errors).harness
    plain = Rounding(law, harness, trace, Prices("7-series"), False).plain()
    terms = [[len(own.laws[0].terms) for own in plain if (4 in own.columns) == has] for has in (False, True)]
    assert min(terms[1]) <= 5 < max(terms[0])


@pytest.mark.parametrize("seed", range(3))
def test_a_blueprint_follows_its_law_and_acts_as_its_export_does(seed):
    rng, is_discrete = np.random.default_rng(seed), seed == 0
    space = spaces.MultiDiscrete([2, 4]) if is_discrete else spaces.Box(np.float32([-1, 0]), np.float32([2, 3]))
    trace, blocks = wandering(rng, 2), Blocks.of(4, 2, 2)
    errors = Error(0, 2, 1.0, 0.0, True), Error(1, 3, 0.4, 0.3)
    harness = (builder := builder_for(space, trace, errors)).harness
    weights = rng.normal(0, 0.15, (2, blocks.ramps.stop))
    weights[:, blocks.totals] /= 10
    law = Linear(weights, harness.ends.mean(axis=0), errors, np.array([[-9.0, 14.0]] * 2))
    if not is_discrete:
        law, allowed = with_ramps(law, trace)
        law.weights[:, law.blocks.ramps] = rng.normal(0, 0.1, allowed.shape) * allowed
    trace = trace._replace(actions=answers(drive_linear(harness, [law] * 12), trace))
    rounding = Rounding(law, harness, trace, Prices("7-series"), is_discrete)
    plain = rounding.plain()
    blueprint = plain[-1] if is_discrete else max(rounding.bent(plain[-2:], 5000), key=lambda own: own.rough_luts)
    assert np.abs(answers(drive_blueprints(harness, [blueprint] * 12), trace) - trace.actions).mean() < 0.025 * (
        1 + is_discrete
    )

    neighbours = list(blueprint.neighbours(rounding.states))
    blueprint = neighbours[rng.integers(len(neighbours))]
    played = answers(drive_blueprints(harness, [blueprint] * 12), trace)
    circuit = hw_export.load_circuit(builder.model(blueprint, rounding))
    assert len(np.unique(played)) >= 3
    np.testing.assert_allclose(answers(drive_exports([circuit] * 12), trace), played, atol=1e-9)
