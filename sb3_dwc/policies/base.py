"""What every DWC policy shares: its options, its normaliser and its optimisers."""

import difflib
import inspect
from dataclasses import fields
from functools import cached_property
from typing import Any, ClassVar

import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor
from stable_baselines3.common.type_aliases import Schedule

from sb3_dwc.architecture import Architecture, number, switch
from sb3_dwc.controller import Controller
from sb3_dwc.head import count_groups
from sb3_dwc.memory import check_memory
from sb3_dwc.normalizer import Normalizer
from sb3_dwc.optimizer import ControllerUpkeep
from sb3_dwc.thermometer import Thermometer

_ARCHITECTURE_OPTIONS = [field.name for field in fields(Architecture)]
# The policy_kwargs that a float policy does not take.
DWC_OPTIONS = (
    *_ARCHITECTURE_OPTIONS,
    "actor_lr_factor",
    "actor_delay",
    "wiring_inertia",
    "critic_weight_decay",
    "fused_update",
)


class DWCPolicyBase(BasePolicy):
    """Goes before a stock policy class, whose options it passes on.

    It takes those of ``Architecture`` too, ``actor_lr_factor``, ``actor_delay`` and ``wiring_inertia`` for
    ``ControllerUpkeep``, ``critic_weight_decay`` for the off-policy critics, and ``fused_update`` for SAC.
    """

    controller: Controller
    _recency: ClassVar[float] = 1.0

    def __init__(
        self, observation_space: spaces.Space, action_space: spaces.Space, lr_schedule: Schedule, **options: Any
    ) -> None:
        self._options = dict(options)
        self._check_names(options)
        self.architecture = Architecture(
            **{name: options.pop(name) for name in _ARCHITECTURE_OPTIONS if name in options}
        )
        self.actor_lr_factor = number("actor_lr_factor", options.pop("actor_lr_factor", 1.0), 0, 1e6)
        self.actor_delay = number("actor_delay", options.pop("actor_delay", 0), 0, 1e12)
        self.wiring_inertia = number("wiring_inertia", options.pop("wiring_inertia", 0), 0, 100)
        self.critic_weight_decay = number("critic_weight_decay", options.pop("critic_weight_decay", 0), 0, 10)
        self.fused_update = switch("fused_update", options.pop("fused_update", False))
        if options.pop("features_extractor_class", FlattenExtractor) not in (FlattenExtractor, CombinedExtractor):
            raise ValueError(
                "DWCPolicy takes no features_extractor_class, because a float network before the thermometer could "
                "not be exported: compute the features in an observation wrapper."
            )
        if options.pop("features_extractor_kwargs", None):
            raise ValueError("DWCPolicy takes no features_extractor_kwargs: set thermometer_bits in policy_kwargs.")
        thermometer = Thermometer(observation_space, self.architecture.thermometer_bits, 1.0)
        check_memory(self.architecture, thermometer.features_dim, count_groups(action_space))
        # Held in a tuple, as no module can be set before nn.Module's constructor has run.
        self._shared = (Normalizer(observation_space, self._recency, self.architecture.kernels),)
        super().__init__(observation_space, action_space, lr_schedule, **options)

    @classmethod
    def _check_names(cls, options: dict[str, Any]) -> None:
        stock = cls.__mro__[cls.__mro__.index(DWCPolicyBase) + 1]
        known = [*DWC_OPTIONS, *list(inspect.signature(stock).parameters)[3:]]
        for name in options:
            if name not in known:
                close = difflib.get_close_matches(name, known, n=1)
                remedy = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}."
                raise ValueError(f"DWCPolicy has no option {name!r} with this algorithm: {remedy}")

    def make_features_extractor(self) -> Normalizer:
        """Actors, critics and their targets all read the one live normaliser."""
        return self._shared[0]

    def _actor_optimizer_options(self) -> dict[str, Any]:
        return (
            {"eps": 1e-5, **self.optimizer_kwargs} if self.optimizer_class is th.optim.Adam else self.optimizer_kwargs
        )

    def _attach_upkeep(self, optimizer: th.optim.Optimizer, target: Controller | None = None) -> None:
        upkeep = ControllerUpkeep(
            self.controller, self.actor_lr_factor, self.actor_delay, target, inertia=self.wiring_inertia
        )
        upkeep.attach(optimizer)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return {**spaces, "lr_schedule": self._dummy_schedule, **self._options}

    @cached_property
    def _online_modules(self) -> list[th.nn.Module]:
        return [module for name, module in self.named_modules() if "_target" not in name]

    def set_training_mode(self, mode: bool) -> None:
        # SB3 calls this three times a step, and nn.Module.train costs more than a pass through the LUT layers.
        for module in self._online_modules:
            module.__dict__["training"] = mode
