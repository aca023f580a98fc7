"""The controller: everything between an observation and a deterministic action. All algorithms share it."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from torch import nn

from sb3_dwc.architecture import Architecture
from sb3_dwc.head import PopcountHead, choices, count_groups, exact_tanh
from sb3_dwc.kernels import network
from sb3_dwc.lut_layer import LutLayer
from sb3_dwc.normalizer import Normalizer
from sb3_dwc.space_json import space_from_json, space_to_json
from sb3_dwc.thermometer import Thermometer
from sb3_dwc.wiring import make_wiring

FORMAT_VERSION = 1
# Entries of the description that are left out while they have these values.
_NOTES: dict[str, Any] = {"wrappers": [], "wrappers_known": False, "frame_stack": 1}


def _read_description(state: th.Tensor) -> dict[str, Any]:
    description = json.loads(state.cpu().numpy().tobytes())
    if description["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This model has format version {description['format_version']}, and this sb3-dwc reads up to "
            f"{FORMAT_VERSION}: upgrade sb3-dwc."
        )
    return description


class Controller(nn.Module):
    """Normaliser, thermometer, LUT layers and head. Its ``state_dict`` is enough to rebuild it.

    :param squash: Whether continuous logits go through tanh and rescaling, or are clipped to the bounds.
    """

    updates: th.Tensor

    def __init__(
        self,
        normalizer: Normalizer,
        action_space: spaces.Space,
        architecture: Architecture,
        squash: bool,
        logit_limit: float = 0.0,
    ) -> None:
        super().__init__()
        self.observation_space, self.action_space = normalizer._observation_space, action_space
        self.architecture, self.squash = architecture, squash
        # True once it has been trained on observations that VecNormalize had already normalised.
        self.behind_vecnormalize = False
        # What stood between it and the plant when `learn` last started: see `changing_wrappers`.
        self.wrappers: list[str] = []
        self.wrappers_known, self.frame_stack = False, 1
        self.normalizer, self.sensors = normalizer, normalizer.sensors
        self.thermometer = Thermometer(
            self.observation_space, architecture.thermometer_bits, architecture.thermometer_span
        )
        groups, k = count_groups(action_space), architecture.lut_inputs
        shapes = architecture.layer_shapes(self.thermometer.features_dim, groups)
        self.layers: Any = nn.ModuleList(
            LutLayer(make_wiring(kind, inputs, luts * k, architecture.candidates), luts, k)
            for inputs, luts, kind in shapes
        )
        self.head = PopcountHead(groups, shapes[-1][1] // groups, architecture.log_alpha_init, logit_limit)
        self.register_buffer("updates", th.tensor(0))

    def normalize(self, observation: Any) -> th.Tensor:
        """Flatten and normalise a batch. One that is being trained on counts towards the statistics."""
        values = self.sensors.flatten(observation)
        if self.training and th.is_grad_enabled():
            self.normalizer.observe(values)
        return self.normalizer.forward(values)

    def popcounts(self, normalized: th.Tensor) -> th.Tensor:
        if self.architecture.kernels and normalized.is_cpu and normalized.dtype == self.head.beta.dtype == th.float32:
            return network.popcounts(normalized, self.thermometer, list(self.layers), self.head.groups)
        bits = self.thermometer(normalized)
        for layer in self.layers:
            bits = layer(bits)
        return bits.unflatten(1, (self.head.groups, -1)).sum(dim=2)

    def forward(self, normalized: th.Tensor) -> th.Tensor:
        """Return the logits, ``[batch, groups]``."""
        return self.head.forward(self.popcounts(normalized))

    @th.no_grad()
    def group_values(self, popcounts: th.Tensor) -> np.ndarray:
        """Map popcounts ``[batch, groups]`` to actions in the environment's units, or to discrete choices' logits."""
        logits = self.head(popcounts)
        if not isinstance(self.action_space, spaces.Box):
            return logits.cpu().numpy()
        # The arithmetic and its types are those of SB3's `predict`.
        low, high = self.action_space.low.ravel(), self.action_space.high.ravel()
        if self.squash:
            return low + (0.5 * (exact_tanh(logits).cpu().numpy() + 1.0) * (high - low))
        return np.clip(logits.cpu().numpy(), low, high)

    @th.no_grad()
    def predict(self, values: np.ndarray) -> np.ndarray:
        """Map flat observations ``[batch, sensors]`` to flat deterministic actions, as the policy's ``predict``."""
        normalized = self.normalizer(th.tensor(values, dtype=th.float32, device=self.updates.device))
        outputs = self.group_values(self.popcounts(normalized))
        if sizes := choices(self.action_space):
            return np.stack([part.argmax(axis=1) for part in np.split(outputs, np.cumsum(sizes)[:-1], axis=1)], axis=1)
        return outputs

    def get_extra_state(self) -> th.Tensor:
        description = {
            "format_version": FORMAT_VERSION,
            "observation_space": space_to_json(self.observation_space),
            "action_space": space_to_json(self.action_space),
            "architecture": asdict(self.architecture),
            "squash": self.squash,
            "logit_limit": self.head.logit_limit,
            "behind_vecnormalize": self.behind_vecnormalize,
        }
        description |= {name: getattr(self, name) for name, usual in _NOTES.items() if getattr(self, name) != usual}
        return th.frombuffer(bytearray(json.dumps(description).encode()), dtype=th.uint8).clone()

    def set_extra_state(self, state: th.Tensor) -> None:
        description = _read_description(state)
        self.behind_vecnormalize = description["behind_vecnormalize"]
        for name, usual in _NOTES.items():
            setattr(self, name, type(usual)(description.get(name, usual)))

    @classmethod
    def from_state_dict(cls, state: dict[str, th.Tensor]) -> "Controller":
        description = _read_description(state["_extra_state"])
        with th.random.fork_rng(devices=[]):
            controller = cls(
                Normalizer(space_from_json(description["observation_space"])),
                space_from_json(description["action_space"]),
                Architecture(**description["architecture"] | {"kernels": True}),
                description["squash"],
                description["logit_limit"],
            )
        controller.load_state_dict(state)
        return controller.eval()


def find_controller(owner: Any) -> Controller | None:
    """The controller of a model or a policy, however that is wrapped or subclassed. None for a float agent."""
    policy = getattr(owner, "policy", owner)
    modules = policy.named_modules() if isinstance(policy, nn.Module) else ()
    return next((module for name, module in modules if isinstance(module, Controller) and "_target" not in name), None)
