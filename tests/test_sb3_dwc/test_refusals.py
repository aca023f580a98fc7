import io
import json
import zipfile

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from policy_tools import SampledEnv, small
from sb3_contrib import ARS, QRDQN, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.torch_layers import NatureCNN

from sb3_dwc.saved import read_controller


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"thermometer_bits": 64}, "odd.*63 or 65"),
        ({"thermometer_bits": 257}, "from 3 to 255"),
        ({"lut_inputs": 7}, "from 2 to 6"),
        ({"lut_layers": 256}, r"list of widths such as \[256, 256\]"),
        ({"lut_layers": [16, 0]}, "at least 1"),
        ({"lut_layer": [16]}, "did you mean 'lut_layers'"),
        ({"zzz": 1}, "choose from lut_layers"),
        ({"wiring": "learned"}, "candidates, dense, random"),
        ({"wiring": ["dense"]}, "one per layer"),
        ({"actor_lr_factor": "1e-1"}, "YAML"),
        ({"wiring_inertia": -1}, "wiring_inertia"),
        ({"critic_weight_decay": -1}, "critic_weight_decay"),
        ({"fused_update": "yes"}, "True or False"),
        ({"features_extractor_class": NatureCNN}, "observation wrapper"),
        ({"features_extractor_kwargs": {"bits": 3}}, "thermometer_bits"),
        ({"lut_layers": [10**6, 10**6], "wiring": "dense"}, 'GB of memory.*wiring="candidates"'),
        ({"lut_layers": [10**11]}, "GB of memory.*Narrow lut_layers"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        small(SAC, options=options)


def test_an_on_policy_critic_takes_no_weight_decay():
    with pytest.raises(ValueError, match="off-policy"):
        small(PPO, options={"critic_weight_decay": 0.1})


@pytest.mark.parametrize("algorithm", [TRPO, ARS, RecurrentPPO, MaskablePPO, DQN, QRDQN])
def test_unsupported_algorithms(algorithm):
    with pytest.raises(ValueError, match=f"does not support {algorithm.__name__}: .+ Use PPO"):
        algorithm("DWCPolicy", "CartPole-v1")


@pytest.mark.parametrize(
    ("algorithm", "env", "message"),
    [
        (PPO, SampledEnv(spaces.Box(0, 255, (3, 8, 8), np.uint8)), "images.*feature vector"),
        (PPO, SampledEnv(spaces.Dict(camera=spaces.Box(0, 255, (3, 8, 8), np.uint8))), "images"),
        (PPO, SampledEnv(action_space=spaces.MultiBinary(2)), r"MultiDiscrete\(\[2\]"),
        (CrossQ, SampledEnv(spaces.Dict(x=spaces.Box(0, 1, (2,)))), "Dict.*use SAC"),
        (SAC, SampledEnv(action_space=spaces.Discrete(2)), "only supports.*Box"),
    ],
)
def test_unsupported_spaces(algorithm, env, message):
    with pytest.raises((ValueError, AssertionError), match=message):
        small(algorithm, env)


def described(**changes):
    def damage(tensor):
        description = json.loads(tensor.numpy().tobytes())
        for name, value in changes.items():
            (description if name in description else description["architecture"])[name] = value
        return th.tensor(list(json.dumps(description).encode()), dtype=th.uint8)

    return damage


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("layers.0.tables", lambda tensor: tensor * np.nan, "NaN"),
        ("layers.0.tables", lambda tensor: tensor[:3], "damaged"),
        ("layers.1.wiring.candidates", lambda tensor: tensor + 16, "wiring.*damaged"),
        ("_extra_state", described(format_version=99), "upgrade sb3-dwc"),
        ("_extra_state", described(lut_layers=[10**9, 10**9]), "more weights than it holds"),
        ("_extra_state", described(sums=4096), "more weights than it holds"),
        ("_extra_state", described(action_space={"type": "Discrete", "n": 10**12, "start": 0}), "more weights"),
        ("_extra_state", described(observation_space={"type": "Discrete", "n": 10**12, "start": 0}), "1,000,000"),
        ("_extra_state", described(observation_space={"type": "MultiBinary", "shape": [10**6] * 2}), "1,000,000"),
        ("_extra_state", lambda tensor: tensor[:1].expand(10**12), "damaged"),
        ("sums.sensors", lambda tensor: tensor + 3, "sensors out of range"),
        ("sums.shifts", lambda tensor: tensor - 99, "shifts out of range"),
    ],
)
def test_damaged_models(name, damage, message, tmp_path):
    weights, content = small(PPO, options={"sums": 2}).policy.state_dict(), io.BytesIO()
    weights[f"controller.{name}"] = damage(weights[f"controller.{name}"])
    th.save(weights, content)
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        archive.writestr("policy.pth", content.getvalue())
    with pytest.raises(ValueError, match=message):
        read_controller(tmp_path / "model.zip")
