"""Distilling within a budget of LUTs."""

import numpy as np
import pytest
import torch as th
from counted_time import counted_time  # noqa: F401
from gymnasium import spaces
from hypothesis import given, settings, strategies as st
from policy_tools import SampledEnv, act, observations
from stable_baselines3 import DQN, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env

import hw_export
import sb3_dwc
from benchmarks.prices import counted
from sb3_dwc.distillation.budget import search
from sb3_dwc.distillation.budget.codes import Codes
from sb3_dwc.distillation.budget.columns import Columns
from sb3_dwc.distillation.budget.draft import Batch, Draft
from sb3_dwc.distillation.budget.prices import Prices
from sb3_dwc.distillation.budget.student import student_of
from sb3_dwc.distillation.budget.sums import LEVELS, Sums
from sb3_dwc.distillation.budget.targets import weigh
from sb3_dwc.distillation.readings import Readings
from sb3_dwc.distillation.rollouts import States
from sb3_dwc.distillation.teacher import Teacher
from zoo_plugins.cli import main

pytestmark = pytest.mark.usefixtures("counted_time")
PARTS = {"7-series": "xc7a15tfgg484-1", "ECP5": "LFE5U-25F-6BG381C", "iCE40": "iCE40UP5K-SG48I"}


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr(search, "_SAMPLES", 2048)


class Tracker:
    """A teacher that steers a position near 500 to its goal, which only their difference tells."""

    space = spaces.Box(np.float32([350, 350, -1e-3]), np.float32([650, 650, 1e-3]))

    @staticmethod
    def draw(rng):
        position = rng.uniform(380, 620)
        return np.float32([position, position + rng.normal(0, 15), rng.uniform(-1e-3, 1e-3)])

    def __init__(self, gain=1.0):
        self.gain = gain

    def predict(self, observation, *_, **__):
        return self.gain * np.tanh((observation[:, 1:2] - observation[:, :1]) / 20 - 500 * observation[:, 2:]), None

    def env(self):
        return make_vec_env(lambda: SampledEnv(self.space, spaces.Box(-1, 1, (1,)), self.draw), 16)


def distill(teacher, env, max_luts, minutes=0.1, **options):
    return sb3_dwc.distill(teacher, env, minutes=minutes, max_luts=max_luts, progress_bar=False, **options)


def yosys_luts(model, family="7-series"):
    return counted(hw_export.load_circuit(model), PARTS[family])[1].total()


@pytest.mark.parametrize(("family", "gain"), [("7-series", 0.01), ("ECP5", 1), ("iCE40", 1)])
def test_a_student_finds_a_difference_far_from_zero_and_fits_by_yosys(family, gain):
    teacher, rng = Tracker(gain), np.random.default_rng(0)
    result = distill(teacher, teacher.env(), 120, family=family, direct=False)
    batch = np.stack([teacher.draw(rng) for _ in range(1000)])
    wanted = teacher.predict(batch)[0]
    assert np.std(act(result.model, batch) - wanted) < 0.3 * np.std(wanted)
    # So simple a teacher leaves LUTs that the export's passes remove, and the price does not know of that.
    assert 0.8 * result.luts <= yosys_luts(result.model, family) <= result.luts <= 120
    assert result.luts > 105


def test_rounding_a_sum_leaves_room_for_its_thresholds():
    """The most exact rounding takes the encoder's whole share here, which would leave an action of two values."""
    teacher, rng = Tracker(), np.random.default_rng(0)
    result = distill(teacher, teacher.env(), 90, family="ECP5")
    batch = np.stack([teacher.draw(rng) for _ in range(1000)])
    wanted, actions = teacher.predict(batch)[0], act(result.model, batch)
    assert len(np.unique(actions)) > 2
    assert np.std(actions - wanted) < 0.4 * np.std(wanted)
    assert yosys_luts(result.model, "ECP5") <= result.luts <= 90


@pytest.mark.parametrize("actions", [spaces.Box(-1, 1, (2,)), spaces.Discrete(2), spaces.MultiDiscrete([3, 2])])
def test_too_small_a_budget_is_refused_with_the_least_that_works(actions):
    class Teacher:
        def predict(self, observation, *_, **__):
            slanted = observation @ [[1, 2], [-1, 1], [0.5, -1]]
            return (np.tanh(slanted) if isinstance(actions, spaces.Box) else (slanted > 1).astype(int))[
                :, 0 if actions.shape == () else slice(2)
            ], None

    env = make_vec_env(lambda: SampledEnv(action_space=actions), 16)
    with pytest.raises(ValueError, match=r"the least that works is \d+") as refusal:
        distill(Teacher(), env, 0)
    least = int(refusal.value.args[0].split("works is ")[1].split(",")[0])
    with pytest.raises(ValueError, match=f"the least that works is {least}"):
        distill(Teacher(), env, least - 1)
    result = distill(Teacher(), env, least, minutes=0.03)
    assert yosys_luts(result.model) <= result.luts <= least


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_luts": 1.5}, "whole number"),
        ({"max_luts": 10**9}, "at most 20,000"),
        ({"max_luts": 100, "family": "Cyclone"}, "7-series, ECP5, iCE40"),
        ({"max_luts": 100, "policy_kwargs": {"lut_layers": [8]}}, "chooses lut_layers itself"),
        ({"max_luts": 100, "policy_kwargs": {"net_arc": [8]}}, "net_arch"),
    ],
)
def test_bad_options_are_refused_before_any_episode(options, message):
    env = Tracker().env()
    with pytest.raises(ValueError, match=message):
        distill(Tracker(), env, **options)
    assert env.env_method("get_total_steps") == [0] * 16


def test_ctrl_c_still_gives_a_circuit_within_the_budget(counted_time):  # noqa: F811
    counted_time.interrupt_at = 3.0
    result = distill(Tracker(), Tracker().env(), 80, minutes=60)
    assert result.interrupted
    assert len(result.student_returns) == 16
    assert yosys_luts(result.model) <= result.luts <= 80


def random_draft(seed, pins, sizes, integer):
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=(512, 3)) * 10.0 ** rng.integers(-3, 3, 3) + rng.choice([0, 500], 3)).astype(np.float32)
    codes = Codes.covering(values)
    targets = np.tanh(rng.normal(size=(len(sizes), 1)) * codes(values)[:, 0] / 200).astype(np.float32)
    batch = Batch(codes(values).T.copy(), targets, rng.random(targets.shape, np.float32))
    sums = Sums(4, batch.codes.T, targets.T, codes.idle, rng)
    for index in range(4 * integer):
        sums.make_integer(index, sums.roundings(index, rng.uniform(0.1, 30), 20, 0.5)[0][1], LEVELS / 2)
    draft = Draft(sums, 5, np.array(sizes), pins, rng)
    draft.tables[:] = rng.integers(2, size=draft.tables.shape)
    return values, codes, batch, draft


def loss_of(draft, batch, levels):
    """The definition, without the kernels."""
    bits = levels[draft.owners] >= draft.cuts[:, None]
    addresses = (bits[draft.pins] << np.arange(draft.pins.shape[1])[:, None]).sum(axis=1)
    outputs = np.take_along_axis(draft.tables, addresses, axis=1) - 0.5
    counts = np.stack([outputs[draft.groups == group].sum(axis=0) for group in range(len(draft.bias))])
    logits = draft.bias[:, None] + np.exp(draft.log_steps)[:, None] * counts
    return (batch.weights * (np.tanh(logits) - batch.targets) ** 2).mean(axis=1).sum()


DRAFTS = {
    "seed": st.integers(0, 1000),
    "pins": st.sampled_from([4, 6]),
    "sizes": st.lists(st.integers(1, 7), min_size=1, max_size=3),
}


@given(**DRAFTS)
def test_hard_refits_keep_the_tables_binary_and_never_raise_the_loss(seed, pins, sizes):
    _, _, batch, draft = random_draft(seed, pins, sizes, False)
    levels = draft.levels(batch.codes)
    losses = [loss_of(draft, batch, levels)]
    for _ in range(3):
        reported = draft.refit(batch, levels, 1.0, 0.0).sum()
        losses.append(loss_of(draft, batch, levels))
        assert reported == pytest.approx(losses[-1], abs=1e-4)
    assert losses[1] < losses[0]
    assert max(np.diff(losses)) < 1e-4
    assert set(np.unique(draft.tables)) <= {0, 1}


@given(**DRAFTS, bit=st.integers(0, 19), upwards=st.booleans())
def test_the_price_of_dropping_a_threshold_is_the_loss_that_it_adds(seed, pins, sizes, bit, upwards):
    _, _, batch, draft = random_draft(seed, pins, sizes, False)
    levels = draft.levels(batch.codes)
    price = draft.shift_costs(batch)[bit, draft.bands()[bit, int(upwards)]]
    before = loss_of(draft, batch, levels)
    draft.drop_thresholds({bit: upwards})
    assert loss_of(draft, batch, levels) - before == pytest.approx(price, abs=2e-4)


@settings(max_examples=10)
@given(**DRAFTS)
def test_the_student_acts_as_its_draft(seed, pins, sizes):
    values, codes, _, draft = random_draft(seed, pins, sizes, True)
    draft.bias += np.float32(0.3)
    env = make_vec_env(lambda: SampledEnv(spaces.Box(-np.inf, np.inf, (3,)), spaces.Box(-1, 1, (len(sizes),))))
    columns = Columns(Readings(env), States(*[th.from_numpy(values)] * 3), None, Prices("7-series"), 100)
    student = student_of(draft, columns, env, th.from_numpy(values), {"net_arch": [8]})
    states = np.concatenate([values, values + 5 * (values - values.mean(axis=0))])  # the second half saturates
    wanted = np.tanh(draft.logits(draft.addresses(draft.levels(codes(states).T.copy())))).T
    np.testing.assert_allclose(act(student, states), wanted, atol=1e-5)


def test_the_critic_weighs_the_action_that_matters_and_shifts_it_to_the_better_side():
    class Critic(th.nn.Module):
        def forward(self, inputs):
            return -((inputs[:, 3:4] - 0.1) ** 2)

    env = make_vec_env(SampledEnv)
    model = SAC("MlpPolicy", env, buffer_size=10, policy_kwargs={"net_arch": [8]})
    model.critic.q_networks, model._n_updates = [Critic()], 1
    labels = th.tensor([[0.0, -0.5], [0.0, 0.5]])
    targets, weights = weigh(Teacher(model, env, lambda x: x), States(th.zeros(2, 3), labels, th.zeros(2, 3)))
    assert (weights[:, 0] > 4 * weights[:, 1]).all()
    assert ((targets[:, 0] > 0.05) & (targets[:, 0] <= 0.1)).all()
    assert th.equal(targets[:, 1], labels[:, 1])


def test_the_command_keeps_cartpole_up_from_a_dqn_and_shrinks_the_circuit_again(tmp_path, capsys):
    teacher = DQN("MlpPolicy", "CartPole-v1", buffer_size=10, policy_kwargs={"net_arch": []})
    teacher.q_net.q_net[0].weight.data = th.tensor([[0, 0, 0, 0], [0.1, 0.5, 10, 1.5]])
    teacher.q_net.q_net[0].bias.data.zero_()
    teacher.save(tmp_path / "dqn.zip")
    common = ["--env", "CartPole-v1", "--env-kwargs", "max_episode_steps:100", "--minutes", "0.25"]
    assert main(["distill", str(tmp_path / "dqn.zip"), "--max-luts", "100", "-o", str(tmp_path / "a"), *common]) == 0
    teacher_row, student_row = (
        line for line in capsys.readouterr().out.splitlines() if line[:7] in ("teacher", "student")
    )
    assert "10 float parameters" in teacher_row
    assert "7-series LUTs" in student_row
    assert student_row.endswith("100.0, 100.0")
    assert yosys_luts(tmp_path / "a.zip") <= 100

    hw_export.load_circuit(tmp_path / "a.zip").save(tmp_path / "a.json")
    budget = ["--max-luts", "70", "--part", "up5k", "-o", str(tmp_path / "b")]
    assert main(["distill", str(tmp_path / "a.json"), *budget, *common]) == 0
    assert "100.0, 100.0\nThe budget counts LUT4s." in capsys.readouterr().out
    assert yosys_luts(tmp_path / "b.zip", "iCE40") <= 70


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--max-luts", "3"], "the least that works is"),
        (["--max-luts", "300", "--lut-layers", "8"], "Leave out --lut-layers"),
        (["--max-luts", "300", "--part", "M2GL010"], "cannot be counted"),
        (["--part", "up5k"], "--max-luts"),
    ],
)
def test_the_command_refuses_in_one_line(flags, message, tmp_path, capsys):
    TD3("MlpPolicy", "Pendulum-v1", policy_kwargs={"net_arch": [8]}).save(tmp_path / "teacher.zip")
    assert (
        main(["distill", str(tmp_path / "teacher.zip"), "--env", "Pendulum-v1", "-o", str(tmp_path / "s"), *flags]) == 1
    )
    assert message in capsys.readouterr().err
    assert not (tmp_path / "s.zip").exists()


@pytest.mark.parametrize(
    "actions, options",
    [
        (spaces.Box(-1, 1, (2,)), {"refit_interval": 20}),
        (spaces.Box(-1, 1, (2,)), {"refit_interval": 0}),
        (spaces.Discrete(2), {}),
    ],
)
def test_a_student_stays_within_its_budget_while_it_learns(actions, options, tmp_path):
    class Lopsided:
        def predict(self, observation, *_, **__):
            slanted = observation @ [[1, 0], [-1, 0], [0.5, 0]]
            return np.tanh(slanted) if actions.shape else (slanted[:, 0] > 1).astype(int), None

    options = {"net_arch": [8], "actor_delay": 0, **options}
    env = make_vec_env(lambda: SampledEnv(action_space=actions), 16)
    result = distill(Lopsided(), env, 100, minutes=0.05, policy_kwargs=options, direct=False)
    result.model.save(tmp_path / "student.zip")
    settings = {"learning_starts": 0, "buffer_size": 64, "train_freq": 1} if actions.shape else {"n_steps": 32}
    model = type(result.model).load(
        tmp_path / "student.zip", SampledEnv(action_space=actions), batch_size=16, learning_rate=0.1, **settings
    )
    padding, batch = model.policy.controller.padding(0), observations(model)
    tables = model.learn(200).policy.controller.layers[0].tables
    assert (act(model, batch) != act(result.model, batch)).any() or not actions.shape
    assert (tables != result.model.policy.controller.layers[0].tables).any() or options.get("refit_interval")
    assert padding.any() and (tables[padding] <= 0).all()
    assert yosys_luts(model) <= result.luts
