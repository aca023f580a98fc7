"""With a card simulated as present, a DWC still takes its compiled kernels unless it is sent to the card."""

import io

import pytest
import torch as th
from policy_tools import ALGORITHMS, SampledEnv, small
from stable_baselines3 import SAC

import hw_export
from sb3_dwc.distillation.student import make_student
from sb3_dwc.fused.plan import find_update
from zoo_plugins import recipe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def card(monkeypatch):
    monkeypatch.setattr(th.cuda, "is_available", lambda: True)
    monkeypatch.setattr(th.cuda, "is_current_stream_capturing", lambda: False)  # Torch's optimisers ask the card this.


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_new_or_loaded_dwc_trains_on_the_cpu(algorithm, tmp_path):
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
