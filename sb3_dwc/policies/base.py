"""What every DWC policy shares: its options, its normaliser and its optimisers."""

import difflib
import inspect
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor
from stable_baselines3.common.type_aliases import Schedule

from sb3_dwc.architecture import Architecture
from sb3_dwc.checks import integer, number, switch
from sb3_dwc.controller import Controller
from sb3_dwc.footprint import check_memory
from sb3_dwc.head import count_groups, exactly
from sb3_dwc.normalizer import Normalizer
from sb3_dwc.optimizer import ControllerUpkeep
from sb3_dwc.sensors import Sensors
from sb3_dwc.sums.options import SumsOption


class DWCPolicyBase(BasePolicy):
    """What the DWC policies share. It goes before a stock policy class, whose options it passes on.

    :param observation_space: Box, Discrete, MultiDiscrete, MultiBinary, or one Dict of those.
    :param action_space: Box. With PPO and A2C, also Discrete or MultiDiscrete.
    :param lr_schedule: The learning rate, as a function of the share of training that remains.
    :param lut_layers: LUTs in each layer. The last is padded to a multiple of the number of actions or choices.
    :param lut_inputs: Pins of a LUT, from 2 to 6.
    :param thermometer_bits: Thresholds for each continuous sensor and each sum: odd, from 3 to 255.
    :param thermometer_span: The outermost threshold, in standard deviations.
    :param wiring: How pins choose their input bits: ``"candidates"``, ``"dense"`` or ``"random"``, or one per layer.
    :param candidates: Input bits that a pin scores at a time under ``"candidates"`` wiring.
    :param log_alpha_init: The head's initial log scale.
    :param kernels: False runs the plain torch version in place of the compiled kernels.
    :param sums: How many sums of sensors to learn, or the sums themselves as weights by sensor: ``[{2: 1, 0: -1}]``.
    :param sum_terms: The most sensors in a learnt sum. None means 4.
    :param actor_lr_factor: The actor's learning rate, as a multiple of the algorithm's.
    :param actor_delay: Actor updates during which the controller's weights stay as they are, while the critics learn.
    :param refit_interval: With SAC, the updates between exact refits of the circuit, which then takes no gradient
        steps. It suits a circuit that already acts well. 0 means no refits.
    :param wiring_inertia: How strongly a pin keeps its input bit against noise. 1 suits long runs.
    :param critic_weight_decay: Weight decay of the off-policy critics, as in AdamW.
    :param fused_update: With SAC, take faster gradient steps without autograd. None does so wherever it can, True
        also warns where it cannot, and False keeps SB3's own.
    :param options: The options of the algorithm's ``MlpPolicy``. ``net_arch`` and ``activation_fn`` shape the critics.
    """

    controller: Controller
    refit_interval = 0  # for a policy that was pickled without it
    _recency: ClassVar[float] = 1.0
    _can_refit: ClassVar[bool] = False

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Schedule,
        *,
        lut_layers: Sequence[int] = Architecture.lut_layers,
        lut_inputs: int = Architecture.lut_inputs,
        thermometer_bits: int = Architecture.thermometer_bits,
        thermometer_span: float = Architecture.thermometer_span,
        wiring: str | Sequence[str] = Architecture.wiring,
        candidates: int = Architecture.candidates,
        log_alpha_init: float = Architecture.log_alpha_init,
        kernels: bool = Architecture.kernels,
        sums: SumsOption = Architecture.sums,
        sum_terms: int | None = Architecture.sum_terms,
        actor_lr_factor: float = 1.0,
        actor_delay: float = 0,
        refit_interval: int = 0,
        wiring_inertia: float = 0.0,
        critic_weight_decay: float = 0.0,
        fused_update: bool | None = None,
        **options: Any,
    ) -> None:
        given = locals()
        self._options = {name: given[name] for name in DWC_OPTIONS} | options
        self._check_names(options)
        self.architecture = Architecture(**{field.name: given[field.name] for field in fields(Architecture)})
        self.actor_lr_factor = number("actor_lr_factor", actor_lr_factor, 0, 1e6)
        self.actor_delay = number("actor_delay", actor_delay, 0, 1e12)
        self.refit_interval = integer("refit_interval", refit_interval, 0)
        if self.refit_interval and not self._can_refit:
            raise ValueError("refit_interval works with SAC only: leave it out, or use SAC.")
        self.wiring_inertia = number("wiring_inertia", wiring_inertia, 0, 100)
        self.critic_weight_decay = number("critic_weight_decay", critic_weight_decay, 0, 10)
        self.fused_update = None if fused_update is None else switch("fused_update", fused_update)
        if options.pop("features_extractor_class", FlattenExtractor) not in (FlattenExtractor, CombinedExtractor):
            raise ValueError(
                "DWCPolicy takes no features_extractor_class, because a float network before the thermometer could "
                "not be exported: compute the features in an observation wrapper."
            )
        if options.pop("features_extractor_kwargs", None):
            raise ValueError("DWCPolicy takes no features_extractor_kwargs: set thermometer_bits in policy_kwargs.")
        check_memory(self.architecture, Sensors(observation_space), count_groups(action_space))
        # Held in a tuple, as no module can be set before nn.Module's constructor has run.
        self._shared = (Normalizer(observation_space, self._recency, self.architecture.kernels),)
        super().__init__(observation_space, action_space, lr_schedule, **options)

    def __init_subclass__(cls, **keywords: Any) -> None:
        """Show the options in the help of each algorithm's policy."""
        super().__init_subclass__(**keywords)
        if cls.__module__.startswith(f"{__package__}.") and cls.__doc__ and DWCPolicyBase.__doc__:
            parameters = inspect.cleandoc(DWCPolicyBase.__doc__).partition("\n\n")[2]
            cls.__doc__ = f"{inspect.cleandoc(cls.__doc__)}\n\n{parameters}"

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

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> Any:
        """A policy with memory also takes raw observations, and then keeps its registers in ``state``."""
        if self.controller.memory:
            seen, held = (recall := self.controller.recall()).resume(observation, state, episode_start)
            if held is not None:
                actions = self.predict(seen, deterministic=deterministic)[0]
                return actions, recall.registers.driven(held, actions)
        if any(self.controller.laws):  # which has no noise to add, since it cannot learn
            tensors, batched = self.obs_to_tensor(observation)
            actions = self.controller.predict(self.controller.sensors.flatten(tensors).cpu().numpy())
            actions = actions.reshape(*[-1] * batched, *self.action_space.shape or ())
        elif self._shared[0].shift.is_cpu:
            actions, state = super().predict(observation, state, episode_start, deterministic)
        else:
            self._shared[0].check()
            with exactly():
                actions, state = super().predict(observation, state, episode_start, deterministic)
        if self.controller.actuation.guards:
            actions = self.controller.actuation.guarded(self.controller.sensors.flatten_array(observation), actions)
        return actions, state

    def unscale_action(self, scaled_action: np.ndarray) -> np.ndarray:
        own = self.controller.actuation
        return own.unscale(scaled_action) if own.knots else super().unscale_action(scaled_action)

    def scale_action(self, action: np.ndarray) -> np.ndarray:
        own = self.controller.actuation
        return own.scale(action) if own.knots else super().scale_action(action)

    def _actor_optimizer_options(self) -> dict[str, Any]:
        return (
            {"eps": 1e-5, **self.optimizer_kwargs} if self.optimizer_class is th.optim.Adam else self.optimizer_kwargs
        )

    def _make_upkeep(self, target: Controller | None = None) -> ControllerUpkeep:
        return ControllerUpkeep(
            self.controller, self.actor_lr_factor, self.actor_delay, target, inertia=self.wiring_inertia
        )

    def attach_step_hooks(self) -> None:
        """Each ``learn`` calls this too, since the user may have replaced an optimiser."""
        for module in self.modules():
            if (hooks := vars(module).get("step_hooks")) is not None:
                hooks.attach(module.optimizer)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return {**spaces, "lr_schedule": self._dummy_schedule, **self._options}

    def set_training_mode(self, mode: bool) -> None:
        # SB3 calls this three times a step, and nn.Module.train costs more than a pass through the LUT layers.
        modules: list[Any] = [self]
        for module in modules:
            module.__dict__["training"] = mode
            if module._modules:
                modules += [
                    part for name, part in module._modules.items() if part is not None and "_target" not in name
                ]


# The policy_kwargs that a float policy does not take.
DWC_OPTIONS = tuple(DWCPolicyBase.__init__.__kwdefaults__ or ())
