"""DWCPolicy for PPO and A2C."""

import math
from typing import Any

import torch as th
from stable_baselines3.common.distributions import DiagGaussianDistribution, Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import MlpExtractor
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import nn

from sb3_dwc.controller import Controller
from sb3_dwc.divergence import check_actions
from sb3_dwc.head import choices, exact_tanh
from sb3_dwc.optimizer import make_optimizer
from sb3_dwc.policies.base import DWCPolicyBase
from sb3_dwc.policies.sac import SIDE_UNITS

_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)


class ActorCriticDWCPolicy(DWCPolicyBase, ActorCriticPolicy):
    """``"DWCPolicy"`` for PPO and A2C. The controller gives the mean or the logits. The value function is float."""

    def _build_mlp_extractor(self) -> None:
        critic = self.net_arch.get("vf", []) if isinstance(self.net_arch, dict) else self.net_arch
        layers = {"pi": [SIDE_UNITS] if self.use_sde else [], "vf": critic}
        self.mlp_extractor = MlpExtractor(self.features_dim, layers, self.activation_fn, self.device)

    def _build(self, lr_schedule: Schedule) -> None:
        if self.critic_weight_decay:
            raise ValueError("critic_weight_decay is for the off-policy algorithms: remove it from policy_kwargs.")
        super()._build(lr_schedule)
        self.action_net = nn.Identity()
        normalizer = self.make_features_extractor()
        self.controller = Controller(normalizer, self.action_space, self.architecture, self.squash_output)
        critic = [*self.mlp_extractor.value_net.parameters(), *self.value_net.parameters()]
        actor = [parameter for parameter in self.parameters() if all(parameter is not other for other in critic)]
        groups = [{"params": actor}, {"params": critic}]
        self.optimizer = make_optimizer(self.optimizer_class, groups, lr_schedule(1), self._actor_optimizer_options())
        self.step_hooks = self._make_upkeep()
        self.attach_step_hooks()

    def _distribution(self, normalized: th.Tensor) -> Distribution:
        logits = self.controller(normalized)
        if not self.use_sde:
            return self._get_action_dist_from_latent(logits)
        latent = self.mlp_extractor.forward_actor(self.controller.normalizer.float_features(normalized))
        return self.action_dist.proba_distribution(logits, self.log_std, latent)

    def _gaussian_log_prob(self, noise: th.Tensor) -> th.Tensor:
        # Building a torch distribution at every step costs as much as the LUT layers.
        return th.addcmul(self.log_std + _HALF_LOG_TAU, noise, noise, value=0.5).sum(dim=1).neg()

    def _values(self, normalized: th.Tensor) -> th.Tensor:
        return self.value_net(self.mlp_extractor.forward_critic(self._shared[0].float_features(normalized)))

    def extract_features(self, obs: PyTorchObs, features_extractor: Any = None) -> th.Tensor:
        return self.controller.normalizer.float_features(self.controller.normalize(obs))

    def forward(self, obs: th.Tensor, deterministic: bool = False) -> tuple[th.Tensor, th.Tensor, th.Tensor]:
        self._shared[0].check()
        normalized = self.controller.normalize(obs)
        if isinstance(self.action_dist, DiagGaussianDistribution) and not deterministic:
            mean = self.controller(normalized)
            noise = th.randn_like(mean)
            actions, log_prob = th.addcmul(mean, self.log_std.exp(), noise), self._gaussian_log_prob(noise)
            check_actions(actions)
        else:
            distribution = self._distribution(normalized)
            actions = distribution.get_actions(deterministic=deterministic)
            log_prob = distribution.log_prob(actions)
        return actions.reshape(-1, *self.action_space.shape or ()), self._values(normalized), log_prob

    def evaluate_actions(self, obs: PyTorchObs, actions: th.Tensor) -> tuple[th.Tensor, th.Tensor, th.Tensor | None]:
        normalized = self.controller.normalize(obs)
        if isinstance(self.action_dist, DiagGaussianDistribution):
            noise = (actions - self.controller(normalized)) / self.log_std.exp()
            entropy = (self.log_std + (0.5 + _HALF_LOG_TAU)).sum().expand(len(noise))
            return self._values(normalized), self._gaussian_log_prob(noise), entropy
        distribution = self._distribution(normalized)
        return self._values(normalized), distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: PyTorchObs) -> Distribution:
        return self._distribution(self.controller.normalize(obs))

    def predict_values(self, obs: PyTorchObs) -> th.Tensor:
        return self._values(self.controller.normalize(obs))

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        if not deterministic:
            return super()._predict(observation)
        logits = self.controller(self.controller.normalize(observation))
        if sizes := choices(self.action_space):
            # On the logits themselves: a softmax can round two close ones into a tie.
            return th.stack([part.argmax(dim=1) for part in logits.split(sizes, dim=1)], dim=1)
        return exact_tanh(logits) if self.squash_output else logits
