"""With a card simulated as present, a DWC still takes its compiled kernels unless it is sent to the card."""

import io

import pytest
import torch as th
from policy_tools import ALGORITHMS, SampledEnv, small
from stable_baselines3 import SAC

from sb3_dwc.fused.plan import find_update


@pytest.fixture(autouse=True)
def card(monkeypatch):
    monkeypatch.setattr(th.cuda, "is_available", lambda: True)
    monkeypatch.setattr(th.cuda, "is_current_stream_capturing", lambda: False)  # Torch's optimisers ask the card this.


@pytest.mark.filterwarnings("error:This DWC is on")
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_new_or_loaded_dwc_trains_on_the_cpu(algorithm, tmp_path):
    model, stored = small(algorithm).learn(16), io.BytesIO()
    model.save(tmp_path / "model")
    model.save(stored)
    model.policy.save(tmp_path / "policy")
    model.set_parameters(tmp_path / "model")
    assert type(model.policy).load(tmp_path / "policy").device.type == "cpu"
    for one in model, algorithm.load(tmp_path / "model", SampledEnv()), algorithm.load(stored, SampledEnv()):
        assert one.learn(16).device.type == "cpu"
        assert algorithm is not SAC or find_update(one)


@pytest.mark.parametrize(("policy", "device"), [("MlpPolicy", "auto"), ("DWCPolicy", "cuda")])
def test_other_policies_and_an_explicit_device_are_left_alone(policy, device):
    assert SAC(policy, SampledEnv(), device=device, _init_setup_model=False).device.type == "cuda"
