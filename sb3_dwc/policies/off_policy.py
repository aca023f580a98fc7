"""What the policies with a replay buffer share."""

from typing import Any, ClassVar

from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule

from sb3_dwc.controller import Controller
from sb3_dwc.optimizer import WeightDecay, make_optimizer
from sb3_dwc.policies.base import DWCPolicyBase


class OffPolicyBase(DWCPolicyBase):
    actor: Any
    critic: Any
    critic_kwargs: dict[str, Any]
    _critic_class: ClassVar[Any]
    # The buffer already holds the whole history, so the statistics should follow its recent batches.
    _recency = 8.0

    @property
    def controller(self) -> Controller:  # type: ignore[override]
        return self.actor.controller

    def make_critic(self, features_extractor: BaseFeaturesExtractor | None = None) -> Any:
        return self._critic_class(**self._update_features_extractor(self.critic_kwargs)).to(self.device)

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)  # type: ignore[misc]
        for model, options in (self.actor, self._actor_optimizer_options()), (self.critic, self.optimizer_kwargs):
            model.optimizer = make_optimizer(self.optimizer_class, model.parameters(), lr_schedule(1), options)
        target: Any = self.actor_target.controller if hasattr(self, "actor_target") else None  # type: ignore[union-attr]
        if target is not None:
            target.observing = False
        self.actor.step_hooks = self._make_upkeep(target)
        if self.critic_weight_decay:
            self.critic.step_hooks = WeightDecay(self.critic_weight_decay)
        self.attach_step_hooks()
