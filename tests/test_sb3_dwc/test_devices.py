"""Where `device="auto"` sends a DWC. `test_gpu.py` trains on the card that it chooses."""

import io
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch as th
from policy_tools import ALGORITHMS, SampledEnv, small
from sb3_contrib import CrossQ
from stable_baselines3 import PPO, SAC, TD3

import hw_export
from sb3_dwc import devices
from sb3_dwc.distillation.student import make_student
from sb3_dwc.fused.plan import find_update
from zoo_plugins import recipe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def card(monkeypatch):
    monkeypatch.setattr(th.cuda, "is_available", lambda: True)
    monkeypatch.setattr(th.cuda, "is_current_stream_capturing", lambda: False)  # Torch's optimisers ask the card this.


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_beside_a_card_that_cannot_run_the_kernels_a_dwc_trains_on_the_cpu(algorithm, tmp_path):
    model, stored = small(algorithm).learn(16), io.BytesIO()
    model.save(tmp_path / "model")
    model.save(stored)
    model.policy.save(tmp_path / "policy")
    model.set_parameters(tmp_path / "model")
    assert type(model.policy).load(tmp_path / "policy").device.type == "cpu"
    if hasattr(model, "actor"):
        model.actor.save(tmp_path / "actor")
        assert type(model.actor).load(tmp_path / "actor").device.type == "cpu"
    for one in model, algorithm.load(tmp_path / "model", SampledEnv()), algorithm.load(stored, SampledEnv()):
        assert one.learn(16).device.type == "cpu"
        assert algorithm is not SAC or find_update(one)


def test_the_first_example_the_recipe_and_a_student_take_the_fused_update(tmp_path):
    first = SAC("DWCPolicy", "Pendulum-v1", learning_starts=4).learn(6)
    make_student(first.env, {"lut_layers": [8]}).save(tmp_path / "student")
    for model in first, recipe("Pendulum-v1"), SAC.load(tmp_path / "student", first.env, learning_starts=4):
        assert model.learn(8).device.type == "cpu" and find_update(model)
    assert hw_export.load_circuit(first).layers
    assert recipe("Pendulum-v1", policy="MlpPolicy", _init_setup_model=False).device.type == "cuda"


@pytest.mark.parametrize(("policy", "device"), [("MlpPolicy", "auto"), ("DWCPolicy", "cuda")])
def test_other_policies_and_an_explicit_device_are_left_alone(policy, device):
    assert SAC(policy, SampledEnv(), device=device, _init_setup_model=False).device.type == "cuda"


@pytest.mark.parametrize(
    ("algorithm", "options", "device"),
    [
        (SAC, {"lut_layers": [8]}, "cuda"),
        (SAC, {"activation_fn": th.nn.ReLU, "optimizer_class": th.optim.Adam}, "cuda"),
        (SAC, {"activation_fn": th.nn.Tanh}, "cpu"),
        (SAC, {"fused_update": False}, "cpu"),
        (SAC, {"refit_interval": 100}, "cpu"),
        (SAC, {"kernels": False}, "cpu"),
        (CrossQ, {}, "cuda"),
        (TD3, {}, "cpu"),
        (TD3, {"lut_layers": [256], "wiring": "dense"}, "cuda"),
        (PPO, {"lut_layers": [4096, 4096]}, "cpu"),
        (PPO, {"lut_layers": [8192, 8192]}, "cuda"),
    ],
)
def test_a_new_or_loaded_dwc_goes_where_it_is_faster(algorithm, options, device, monkeypatch):
    stored, env = io.BytesIO(), SampledEnv()
    small(algorithm, options={"lut_layers": [1024, 1024]} | options, device="cpu").save(stored)
    monkeypatch.setattr(devices, "has_usable_card", lambda _: True)
    assert algorithm("DWCPolicy", env, policy_kwargs=dict(options), _init_setup_model=False).device.type == device
    assert devices._for_loaded({"cls": algorithm, "path": stored, "env": env}) == device
    assert algorithm.load(stored).device.type == "cpu"


def test_a_run_in_a_thread_stays_on_the_cpu(monkeypatch):
    monkeypatch.setattr(devices, "has_usable_card", lambda _: True)
    with ThreadPoolExecutor() as pool:
        assert pool.submit(small, SAC).result().device.type == "cpu"


def test_a_wrong_option_gets_the_policys_message_beside_a_card(monkeypatch):
    monkeypatch.setattr(devices, "has_usable_card", lambda _: True)
    with pytest.raises(ValueError, match="lut_layers must be a list"):
        small(TD3, options={"lut_layers": 8})
