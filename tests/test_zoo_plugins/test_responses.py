"""The figures of a response, on signals whose answers are known."""

import math

import control
import numpy as np
import pytest

from zoo_plugins.tracking.responses import find_responses

TIME = np.arange(400.0)


def responses(readings, set_points, upset_at=None):
    """One episode, or one in each row."""
    readings, set_points = np.broadcast_arrays(np.atleast_2d(readings), np.asarray(set_points, float))
    return find_responses(dict(enumerate(zip(readings, set_points, strict=True))), 0.02, 1, upset_at)[0]


def lag(tau, start=0):
    return 1 - np.exp(-(TIME - start).clip(0) / tau)


def kick(start, size):
    """What a load step does to a loop with an integral."""
    return size * (lag(3, start) - lag(12, start))


def test_random_linear_systems_agree_with_python_control_and_show_no_upset():
    rng, s, time, kinds = np.random.default_rng(0), control.tf("s"), np.arange(1500.0), set()
    for _ in range(60):
        speed, damping, zero, tau = rng.uniform([0.08, 0.15, -12, 1], [0.5, 1.6, 25, 40])
        gain, start, step = rng.choice([1, 0.6, 1.2]), rng.normal(), rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2)
        system = gain * (zero * s + 1) / ((s / speed) ** 2 + 2 * damping * s / speed + 1) / (tau * s + 1)
        system = control.c2d(system, 1)
        shape = np.append(np.zeros(rng.choice([0, 30])), control.step_response(system, time).outputs)[: len(time)]
        info = control.step_info(shape, time, final_output=gain)
        (found,) = responses(start + step * shape, start + step)
        assert (found.rise_time, found.settling_time) == (info["RiseTime"], info["SettlingTime"])
        assert found.overshoot == pytest.approx(info["Overshoot"], abs=1e-3)
        assert found.offset / step == pytest.approx(gain - 1, abs=1e-5)
        kinds.add((info["Overshoot"] > 5, info["Undershoot"] > 1))
    assert len(kinds) == 4


def test_a_response_that_is_cut_short_is_measured_against_its_set_point():
    assert responses(lag(75), 1)[0].settling_time == math.ceil(75 * math.log(50))
    assert responses(lag(130), 1)[0].settling_time == math.inf


@pytest.mark.parametrize("noise", [0, 0.002])
@pytest.mark.parametrize(
    "readings",
    [
        lag(5) + 0.1 * np.sin(TIME / 6),
        lag(5) + 0.05 * np.cos(TIME * np.pi),
        lag(5) + 0.05 * np.sin(TIME * np.pi / 2),
        lag(5) + 0.3 * np.sin(TIME / 20).clip(-0.3, 0.3),
        1 - np.cos(TIME / 5) * np.exp(TIME / 150),
        1.3**TIME - 1,
        TIME / 1000,
        0 * TIME,
        -lag(10),
    ],
    ids=["swings", "chatters", "rings", "hunts", "grows", "explodes", "creeps", "stands", "flees"],
)
def test_what_does_not_come_to_rest_never_settles(readings, noise):
    (found,) = responses(readings + noise * np.random.default_rng(0).normal(size=400), 1)
    assert (found.cause, found.settling_time) == ("step", math.inf)


@pytest.mark.parametrize(("tau", "size"), [(10, 0.3), (10, -0.05), (30, 0.3), (75, -0.3)])
def test_a_load_step_is_neither_overshoot_nor_slow_settling(tau, size):
    step, upset = responses(lag(tau) + kick(250, size), 1)
    assert (step.cause, upset.cause, upset.start) == ("step", "upset", 250)
    assert step.overshoot < 0.1 and step.settling_time == responses(lag(tau)[:250], 1)[0].settling_time
    assert upset.peak == pytest.approx(np.abs(lag(tau) + kick(250, size) - 1)[250:].max())
    if tau == 10:
        assert upset.settling_time == np.flatnonzero(np.abs(kick(250, size)) > 0.02)[-1] + 1 - 250


def test_a_reading_that_a_load_leaves_off_its_set_point_has_not_recovered():
    stays, returns = (responses(0.8 * lag(10) + load, 1)[1] for load in (-0.2 * lag(3, 250), kick(250, -0.2)))
    assert stays.settling_time == math.inf > returns.settling_time > 0


def test_small_upsets_count_where_the_other_episodes_show_one_and_stray_ones_stay_alone():
    found = responses([lag(10) + kick(200, size) for size in (0.3, -0.2, 0.1, 0.001, 0)], 1)
    assert [own.start for own in found if own.cause == "upset"] == [200] * 5
    found = responses([lag(10) + kick(start, 0.3) for start in (150, 200, 250, 300)] + [lag(10)], 1)
    assert [own.start for own in found if own.cause == "upset"] == [150, 200, 250, 300]


def test_upsets_can_be_named_or_ruled_out():
    readings = lag(10) + kick(200, 0.3)
    assert [own.start for own in responses(readings, 1, [120])] == [0, 120]
    assert responses(readings, 1, [])[0].overshoot == pytest.approx(100 * kick(200, 0.3).max(), abs=0.01)


def test_each_step_of_a_set_point_is_measured_and_a_ramp_is_not():
    up, down = responses(lag(5) - 0.5 * lag(10, 200), np.where(TIME < 200, 1, 0.5))
    assert (up.settling_time, down.start, down.settling_time) == (20, 200, 40)
    assert responses(np.sin(TIME / 50), np.sin((TIME + 3) / 50)) == []
    (held,) = responses((TIME - 5).clip(0, 100), TIME.clip(0, 100))
    assert (held.cause, held.start, held.offset) == ("neither", 100, 0)


@pytest.mark.parametrize("noise", [0.003, 0.02])
def test_noise_is_no_overshoot_and_no_upset(noise):
    found = responses(lag(25) + noise * np.random.default_rng(0).normal(size=(30, 400)), 1)
    assert [own.cause for own in found] == ["step"] * 30
    assert np.median([own.overshoot for own in found]) < 60 * noise + 0.2
    assert np.median([own.rise_time for own in found]) == pytest.approx(25 * math.log(9), rel=0.1)
    for own in found:
        assert bool(own.widened) == (noise == 0.02) and own.band < 0.035
    assert np.median([own.settling_time / -math.log(own.band) for own in found]) == pytest.approx(25, rel=0.1)


def test_the_jumps_of_a_coarse_sensor_are_no_upsets():
    (found,) = responses(np.round(20 * lag(40)) / 20, 1)
    assert found.settling_time == math.ceil(40 * math.log(40))


def test_a_step_that_is_lost_in_the_noise_is_not_measured():
    (found,) = responses(1 + 0.1 * np.random.default_rng(0).normal(size=400), 1)
    assert (found.cause, found.overshoot) == ("neither", None)
