"""DWCPolicy for TD3 and DDPG."""

from typing import Any

import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.td3.policies import TD3Policy

from sb3_dwc.architecture import Architecture
from sb3_dwc.controller import Controller
from sb3_dwc.head import exact_tanh
from sb3_dwc.normalizer import Normalizer
from sb3_dwc.policies.critics import QCritic
from sb3_dwc.policies.off_policy import OffPolicyBase


class DeterministicActor(BasePolicy):
    def __init__(self, normalizer: Normalizer, action_space: spaces.Space, architecture: Architecture) -> None:
        super().__init__(normalizer._observation_space, action_space, features_extractor=normalizer, squash_output=True)
        self._arguments = {"normalizer": normalizer, "action_space": action_space, "architecture": architecture}
        self.controller = Controller(normalizer, action_space, architecture, squash=True)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return self._arguments

    def forward(self, obs: PyTorchObs) -> th.Tensor:
        return exact_tanh(self.controller(self.controller.normalize(obs)))

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        return self(observation)


class TD3DWCPolicy(OffPolicyBase, TD3Policy):
    """``"DWCPolicy"`` for TD3 and DDPG."""

    _critic_class = QCritic

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> Any:
        return DeterministicActor(self.make_features_extractor(), self.action_space, self.architecture).to(self.device)
