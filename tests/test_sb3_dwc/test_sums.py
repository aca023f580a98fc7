"""Sums of sensors: their kernels, their training, and the circuits that they become."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from hypothesis import given, settings, strategies as st
from policy_tools import ALGORITHMS, SampledEnv, act, assert_exports_exactly, changed, observations, small, state
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import hw_export
from sb3_dwc.architecture import WIRINGS, Architecture
from sb3_dwc.controller import Controller
from sb3_dwc.distillation.imitation import Imitation
from sb3_dwc.distillation.rollouts import States
from sb3_dwc.distillation.student import fit_encoder, make_student, settle
from sb3_dwc.fused.reader import Reader
from sb3_dwc.kernels.adam import KernelAdam
from sb3_dwc.normalizer import Normalizer
from sb3_dwc.optimizer import ControllerUpkeep

LEARNT, GIVEN = {"sums": 5, "sum_terms": 2}, {"sums": [{2: 1, 0: -1}, {"obs_1": 0.5, "0": 1.5}]}
SPECIAL = np.float32([np.nan, np.inf, -np.inf, 3e38, -3e38, 0, -0.0, 1e-45, -1e-45])


def random_design(rng, sensors=3, sums=6):
    bits = rng.integers(1, 13, sensors)
    codes = [(i, int(rng.integers(2, 4) - b), int(rng.integers(-(2**b), 1) // 2), int(b)) for i, b in enumerate(bits)]
    codes[0] += (rng.uniform(0.5, 2), rng.normal())  # a grid that is not binary
    terms = [
        [(int(i), int(rng.integers(bits[i] + 1)), int(rng.integers(-4, 5))) for i in rng.integers(sensors, size=n)]
        for n in rng.integers(1, 6, sums)
    ]
    reach = [1 + sum(abs(weight) << (bits[i] - shift) for i, shift, weight in own) // 3 for own in terms]
    thresholds = [sorted(rng.integers(-r, r + 1, rng.integers(1, 9)).tolist()) for r in reach]
    return {"codes": codes, "terms": terms, "thresholds": thresholds}


def fitted(values, **options):
    """A controller whose statistics are those of `values`."""
    space = spaces.Box(-np.inf, np.inf, values.shape[1:])
    options = {"lut_layers": [32], "thermometer_bits": 15, "thermometer_span": 3, **options}
    controller = Controller(Normalizer(space), spaces.Box(-1, 1, (1,)), Architecture(**options), True)
    controller.normalizer.observe(values)
    controller.normalizer.update()
    controller.fit_sums()
    return controller


def terms_of(controller):
    """Each sum's weights in the sensors' own units, as `[sums, sensors]`."""
    sums = controller.sums.integers()
    own = np.zeros((len(sums.weights), len(sums.bits)))
    gains = np.ldexp(sums.weights.astype(float), -sums.shifts - sums.exponents[sums.sensors])
    np.add.at(own, (np.arange(len(own))[:, None], sums.sensors), gains)
    return own


def assert_equal_at_every_edge(model, circuit, rng, to_policy=lambda values: values):
    """Put each sensor on both sides of each of its edges and thresholds, and far outside them."""
    mean, std = np.array([(sensor.mean, sensor.std) for sensor in circuit.sensors]).T
    batches = []
    for sensor in range(len(mean)):
        edges = [code.edges for code in circuit.codes if code.sensor == sensor]
        edges = np.concatenate([*edges, circuit.bit_thresholds[circuit.bit_sensors == sensor]])
        probes = np.concatenate([edges, np.nextafter(edges, np.float32(-np.inf)), SPECIAL])
        batches.append(rng.normal(mean, std, (len(probes), len(mean))).astype(np.float32))
        batches[-1][:, sensor] = probes
    values = np.concatenate(batches)
    controller, seen = model.policy.controller, to_policy(values)
    with th.no_grad():
        inputs = controller.read(th.tensor(seen))
    np.testing.assert_array_equal(circuit.sum_values(values), inputs[:, len(mean) :])
    np.testing.assert_array_equal(circuit.thermometer(values), controller.thermometer(inputs))
    np.testing.assert_array_equal(circuit.predict(values)[0], act(model, seen))


@given(st.integers(0, 2**31), st.integers(1, 40))
def test_the_kernel_adds_as_the_definition_says(seed, batch):
    rng = np.random.default_rng(seed)
    design = random_design(rng)
    values = np.where(rng.random((batch, 3)) < 0.2, rng.choice(SPECIAL, (batch, 3)), rng.normal(0, 3, (batch, 3)))
    sums, values = fitted(th.randn(9, 3), sums=design).sums, values.astype(np.float32)
    finite = np.nan_to_num(values, nan=-3e38).astype(float)
    unit, origin = design["codes"][0][4:]
    finite[:, 0] = (finite[:, 0] - origin) / unit
    codes = [
        np.clip(np.floor(finite[:, i] / 2.0**e) - b, 0, 2**n - 1).astype(int) for i, e, b, n, *_ in design["codes"]
    ]
    expected = np.transpose([sum(w * (codes[i] >> shift) for i, shift, w in own) for own in design["terms"]])
    for sums.kernels in True, False:
        np.testing.assert_array_equal(sums(th.tensor(values)), expected)


@given(st.integers(0, 1000), st.integers(1, 9), st.integers(1, 5), st.sampled_from(WIRINGS), st.integers(1, 2))
def test_the_kernels_have_the_torch_versions_gradients(seed, sums, terms, wiring, depth):
    th.manual_seed(seed)
    values = th.randn(50, 4) @ th.randn(4, 4) + 100 * th.randn(4)
    controller = fitted(values, sums=sums, sum_terms=terms, wiring=wiring, lut_layers=[12] * depth)
    grad, results = th.randn(50, 1), []
    for kernels in True, False:
        controller.architecture.kernels = controller.sums.kernels = kernels
        logits = controller(controller.read(values))
        results.append((logits, th.autograd.grad(logits, list(controller.parameters()), grad)))
    assert th.equal(results[0][0], results[1][0])
    th.testing.assert_close(results[0][1], results[1][1], atol=1e-5, rtol=1e-3)
    totals, grad = controller.sums(values), th.randn(50, sums) / controller.sums.deviations
    (expected,) = th.autograd.grad(totals, controller.sums.latent, grad)
    ours = Reader(controller).latent_gradient(values.numpy(), th.cat([values, grad], dim=1).numpy())
    np.testing.assert_allclose(ours, expected, atol=1e-3, rtol=1e-3)


@settings(max_examples=8)
@given(st.integers(0, 2**31), st.sampled_from(["learnt", "given", "design"]), st.booleans())
def test_the_circuit_equals_predict_at_every_edge(seed, kind, normalized):
    rng = np.random.default_rng(seed)
    spread = 10.0 ** rng.integers(-7, 4, 3) if kind != "design" or normalized else np.ones(3)
    centre = spread * rng.choice([0, 1, -300], 3) * (kind != "design" or normalized)
    env = make_vec_env(lambda: SampledEnv(draw=lambda r: r.normal(centre, spread).astype(np.float32)))
    env = VecNormalize(env, clip_obs=3) if normalized else env
    options = {"learnt": LEARNT, "given": GIVEN, "design": {"sums": random_design(rng)}}[kind]
    model = small(PPO, env, options, seed=seed)
    if normalized and kind != "learnt":
        with pytest.raises(ValueError, match=r"own units.*norm_obs=False"):
            model.learn(32)
        model.policy.controller.behind_vecnormalize = True  # as in an older zip, which goes on as it began
    model.learn(32)
    to_policy = (lambda x: env.normalize_obs(np.nan_to_num(x, nan=-np.inf))) if normalized else lambda x: x
    with np.errstate(over="ignore"):
        assert_equal_at_every_edge(model, hw_export.load_circuit(model), rng, to_policy)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_learnt_sums_train_reload_and_export_at_any_moment(algorithm, tmp_path):
    model = small(algorithm, options=LEARNT, learning_rate=0.05)
    assert_exports_exactly(model, tmp_path)
    before = state(model)
    assert any(name.endswith("sums.latent") for name in changed(before, state(model.learn(40))))
    assert_exports_exactly(model, tmp_path)
    circuit, batch = hw_export.load_circuit(tmp_path / "exported.zip"), observations(model)
    assert len(circuit.sums) == 5 and max(len(own.terms) for own in circuit.sums) == 2
    np.testing.assert_array_equal(act(algorithm.load(tmp_path / "exported.zip"), batch), act(model, batch))


def test_the_target_actor_has_the_online_sums():
    model = small(TD3, options=LEARNT, learning_rate=0.05).learn(50)
    online, target = model.actor.controller, model.actor_target.controller
    values = th.tensor(observations(model))
    np.testing.assert_array_equal(online.packed_bits(values), target.packed_bits(values))


def test_a_design_survives_saving_and_learning(tmp_path):
    design = random_design(np.random.default_rng(0))
    model = small(SAC, options={"sums": design, "fused_update": True}, batch_size=16)
    values = th.tensor(observations(model))
    bits = model.policy.controller.packed_bits(values)
    model.save(tmp_path / "model.zip")
    loaded = SAC.load(tmp_path / "model.zip", SampledEnv()).learn(30)
    assert loaded.policy.controller.thermometer.thresholds.tolist() == [t for own in design["thresholds"] for t in own]
    np.testing.assert_array_equal(loaded.policy.controller.packed_bits(values), bits)


@pytest.mark.parametrize(
    ("weights", "centre", "spread"),
    [
        ([1, -1], [500, 500], [150, 140]),
        ([0.1, -0.3], [0, 1e5], [30, 9]),
        ([1000, -1], [0.5, 500], [0.15, 150]),
        ([3, 5], [0, 0], [1e-9, 1e-9]),
        ([1, -1], [7, 7], [0, 2]),
    ],
)
def test_given_weights_hold_in_the_sensors_own_units(weights, centre, spread):
    values = th.tensor(np.random.default_rng(0).normal(centre, spread, (2000, 2))).float()
    controller = fitted(values, sums=[dict(enumerate(weights))])
    own, totals = terms_of(controller)[0], controller.sums(values)[:, 0]
    assert own[0] / own[1] == pytest.approx(weights[0] / weights[1], rel=1e-9)
    assert np.corrcoef(totals, values.double().numpy() @ weights)[0, 1] > 0.99
    ladder = controller.thermometer.thresholds[-15:]
    assert ladder[0] < totals.quantile(0.02) and totals.quantile(0.98) < ladder[-1]
    assert (totals >= ladder[7]).float().mean() == pytest.approx(0.5, abs=0.1)


def test_gradient_steps_find_a_difference_far_from_zero():
    th.manual_seed(0)
    values = th.randn(4096, 4) * th.tensor([150, 1e-3, 0, 110]) + th.tensor([500, 0, 3, 500])
    targets = ((values[:, :1] - values[:, 3:]) / 100).tanh()
    controller = fitted(values, sums=2, sum_terms=2, log_alpha_init=1.5)
    optimizer = KernelAdam(controller.parameters(), 0.02)
    ControllerUpkeep(controller).attach(optimizer)
    for rows in th.randint(4096, (400, 64)):
        optimizer.zero_grad()
        (controller(controller.read(values[rows])).tanh() - targets[rows]).square().mean().backward()
        optimizer.step()
    assert any(own[0] == -own[3] != 0 for own in terms_of(controller))


@pytest.mark.parametrize("options", [LEARNT, {"sums": [{"mode_0": 2, "x_1": -1}]}])
def test_integer_and_constant_sensors(options, tmp_path):
    space = spaces.Dict(mode=spaces.Discrete(3, start=-1), still=spaces.Box(4, 4, (1,)), x=spaces.Box(0, 9, (2,), int))
    model = small(SAC, SampledEnv(space), options).learn(30)
    assert len(np.unique(act(model, observations(model)))) > 5
    assert_exports_exactly(model, tmp_path)


def test_imitation_learns_sums_and_settles_without_a_change():
    env = make_vec_env(lambda: SampledEnv(spaces.Box(350, 650, (3,)), spaces.Box(-1, 1, (1,))))
    th.manual_seed(0)
    controller = make_student(env, {"sums": 2, "sum_terms": 2, "lut_layers": [24]}).policy.controller
    values = 500 + 90 * th.randn(256, 3)
    states = States(values, ((values[:, 2:] - values[:, :1]) / 100).tanh(), values[:, :0])
    dataset = SimpleNamespace(states=states, sample=lambda n: States(*(column[:n] for column in states)))
    fit_encoder(controller, values)
    imitation = Imitation(controller, SimpleNamespace(has_critic=False, choices=[]))
    for step in range(300):
        imitation.step(dataset, step / 300)
    imitation.polish(dataset, lambda: True)
    actions = controller.predict(values.numpy())
    assert np.square(actions - states.labels.numpy()).mean() < 0.05 * states.labels.var()
    assert any(own[0] * own[2] < 0 for own in terms_of(controller))
    settle(controller)
    controller.fit_sums()
    np.testing.assert_array_equal(controller.predict(values.numpy()), actions)


def description(model):
    return json.loads(model.policy.controller.get_extra_state().numpy().tobytes())


def test_no_sums_leave_no_trace():
    plain, none = small(PPO), small(PPO, options={"sums": 0, "sum_terms": 3})
    assert not changed(state(plain), state(none))
    assert "sums" not in description(plain)["architecture"]


@pytest.mark.parametrize("kind", ["learnt", "given", "design"])
def test_a_stored_model_of_format_2_opens_acts_and_learns(kind):
    folder = Path(__file__).parents[1] / "data/model_v2"
    expected, model = np.load(folder / "actions.npz"), PPO.load(folder / f"{kind}.zip", SampledEnv())
    for policy in model, hw_export.load_circuit(folder / f"{kind}.zip"):
        np.testing.assert_allclose(act(policy, expected["observations"]), expected[kind], atol=1e-6)
    before = state(model)
    assert changed(before, state(model.learn(16)))


DESIGN = {"codes": [(0, 0, 0, 12)], "terms": [[(0, 0, 1)]], "thresholds": [[1]]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sums": -1}, "from 0 to 4096"),
        ({"sums": True}, "integer"),
        ({"sums": "16"}, "a count such as 16"),
        ({"sums": {2: 1, 0: -1}}, r"list of weights by sensor such as \[\{2: 1"),
        ({"sums": [[2, 0]]}, "map sensors to weights"),
        ({"sums": [{3: 1}]}, "sensor 3.*0 to 2"),
        ({"sums": [{-1: 1}]}, "sensor -1"),
        ({"sums": [{0: 1, "obs_0": 1}]}, "twice"),
        ({"sums": [{0: 0}]}, "always 0"),
        ({"sums": [{0: float("nan")}]}, "weight of sensor 0"),
        ({"sums": [{0: 1, 1: 1}], "sum_terms": 1}, "2 terms"),
        ({"sums": 4, "sum_terms": 0}, "from 1 to 32"),
        ({"sums": 4096, "sum_terms": 5}, "16,384 terms"),
        ({"sum_terms": 3}, "add sums=16"),
        ({"sums": DESIGN | {"terms": [[(1, 0, 1)]]}}, "one code for each sensor"),
        ({"sums": DESIGN | {"terms": [[(0, 0, 2**13)]]}}, r"2\*\*24"),
        ({"sums": DESIGN | {"codes": [(0, 0, 0, 12, -0.1, 0.0)]}}, "unit"),
        ({"sums": DESIGN | {"thresholds": [[2, 1]]}}, "rising order"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        small(SAC, options=options)
