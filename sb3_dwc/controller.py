"""The controller: everything between an observation and a deterministic action. All algorithms share it."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
import torch as th
from gymnasium import spaces
from torch import nn

from sb3_dwc.actuation import Actuation
from sb3_dwc.architecture import Architecture
from sb3_dwc.buffers import Counting
from sb3_dwc.footprint import stored_numbers
from sb3_dwc.gpu import has_kernels
from sb3_dwc.gpu.trust import trust
from sb3_dwc.head import PopcountHead, choices, count_groups, exact_tanh, exactly
from sb3_dwc.kernels import network
from sb3_dwc.kernels.forward import encode, popcount
from sb3_dwc.kernels.vectors import LANES
from sb3_dwc.law import Law
from sb3_dwc.lut_layer import LutLayer
from sb3_dwc.normalizer import TRACING_REFUSAL, Normalizer, refuse_tracing
from sb3_dwc.sensors import Sensors
from sb3_dwc.space_json import space_from_json, space_to_json
from sb3_dwc.sums.modules import DesignedSums, make_sums
from sb3_dwc.thermometer import Thermometer
from sb3_dwc.wiring import CandidateWiring, make_wiring

if TYPE_CHECKING:
    from sb3_dwc.recall import Recall

FORMAT_VERSION = 3  # Version 2 added sums, and 3 the actuation, the memory and direct paths.
REDRAW_INTERVAL = 100
_USUAL_RATE = 1e-3  # taken for an optimiser that the controller cannot see
_MAX_DESCRIPTION = 16 << 20
# Entries of the description that are left out while they have these values.
_NOTES: dict[str, Any] = {
    "wrappers": [],
    "wrappers_known": False,
    "frame_stack": 1,
    "scaled_rewards": False,
    "custom_code": [],
    "memory": {},
    "stack": {},
}
_DIRECT_REFUSAL = (
    "This student has a direct path, whose whole-number weights RL cannot train, and which only `predict` follows. To "
    "train on, distil it with direct=False (--no-direct), and train that student."
)


def _read_description(state: th.Tensor) -> dict[str, Any]:
    if state.nbytes > _MAX_DESCRIPTION:
        raise ValueError(f"The controller's description is past the limit of {_MAX_DESCRIPTION >> 20} MiB.")
    description = json.loads(state.cpu().numpy().tobytes())
    if description["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This model has format version {description['format_version']}, and this sb3-dwc reads up to "
            f"{FORMAT_VERSION}: upgrade sb3-dwc."
        )
    return description


class Controller(Counting):
    """Normaliser, sums, thermometer, LUT layers and head. Its ``state_dict`` is enough to rebuild it.

    :param squash: Whether continuous logits go through tanh and rescaling, or are clipped to the bounds.
    """

    updates: th.Tensor
    _counter = "updates"
    actuation = Actuation()
    memory: Mapping[str, Any] = {}  # the registers that it was trained behind, as `Memory.memory_record` gives them
    stack: Mapping[str, Any] = {}  # how its outermost frame stack lays frames out and starts: see `record_wrappers`
    laws: tuple[Law | None, ...] = ()  # if any action has a direct path, an entry for each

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
        self.wrappers_known, self.frame_stack, self.scaled_rewards = False, 1, False
        self.custom_code: list[str] = []  # as of the last save: see `find_custom_code`
        self.observing = True
        self._observed_with: th.Tensor | None = None
        self.normalizer, self.sensors = normalizer.cpu(), normalizer.sensors  # Loading may have put it on a card.
        self.thermometer = Thermometer(self.sensors, architecture)
        self.sums = make_sums(normalizer, architecture)
        self.fit_sums()
        groups, k = count_groups(action_space), architecture.lut_inputs
        shapes = architecture.layer_shapes(self.thermometer.features_dim, groups)
        self.layers: Any = nn.ModuleList(
            LutLayer(make_wiring(kind, inputs, luts * k, architecture.candidates), luts, k)
            for inputs, luts, kind in shapes
        )
        self.head = PopcountHead(groups, shapes[-1][1] // groups, architecture.log_alpha_init, logit_limit)
        self.register_buffer("updates", th.tensor(0))

    def normalize(self, observation: Any) -> th.Tensor:
        """Flatten and ``read`` a batch. One that is being trained on counts towards the statistics."""
        refuse_tracing()
        self.refuse_direct_paths()
        values = self.sensors.flatten(observation)
        if self.observing and th.is_grad_enabled():
            self.catch_up()
            self.normalizer.observe(values)
            self._observed_with = self._fingerprint()
        return self.read(values)

    def refuse_direct_paths(self) -> None:
        if any(self.laws):
            raise ValueError(_DIRECT_REFUSAL)

    def read(self, values: th.Tensor) -> th.Tensor:
        """Map raw ``[batch, sensors]`` to the thermometer's inputs: the normalised sensors, and then the sums."""
        if not values.is_cpu and self._takes_triton(values):
            trust(self)
        normalized = self.normalizer.forward(values)
        return normalized if self.sums is None else th.cat([normalized, self.sums.forward(values)], dim=1)

    def _takes_triton(self, tensor: th.Tensor) -> bool:
        return self.architecture.kernels and has_kernels(tensor) and tensor.dtype == self.head.beta.dtype == th.float32

    @th.no_grad()
    def packed_bits(self, values: th.Tensor) -> np.ndarray:
        """Map raw ``[batch, sensors]`` to the thermometer's bits, packed as the kernels take them."""
        return encode(self.read(values).numpy(), self.thermometer.sensors.numpy(), self.thermometer.thresholds.numpy())

    def popcounts(self, normalized: th.Tensor) -> th.Tensor:
        refuse_tracing()
        if normalized.shape[1] != self.thermometer.inputs:  # the kernels index without bounds checks
            raise ValueError(f"The thermometer takes {self.thermometer.inputs} inputs: get them from Controller.read.")
        if self.architecture.kernels and normalized.is_cpu and normalized.dtype == self.head.beta.dtype == th.float32:
            return network.popcounts(normalized, self.thermometer, list(self.layers), self.head.groups)
        if self._takes_triton(normalized):
            trust(self)
            from sb3_dwc.gpu.network import popcounts

            return popcounts(self, normalized)
        bits = self.thermometer(normalized)
        for layer in self.layers:
            bits = layer(bits)
        return bits.unflatten(1, (self.head.groups, -1)).sum(dim=2)

    def count_from_bits(self, bits: np.ndarray) -> np.ndarray:
        """Map thermometer bits ``[batch, bits]`` to popcounts, as hardware that takes the bits themselves does."""
        padded = np.pad(bits.T.astype(bool), [(0, 0), (0, -len(bits) % LANES)])
        packed = np.ascontiguousarray(np.packbits(padded, axis=1, bitorder="little")).view(np.uint16)
        for layer in self.layers:
            packed, _ = network.layer_forward(layer, packed)
        return popcount(packed, self.head.groups, len(bits)).astype(np.int64)

    def forward(self, normalized: th.Tensor) -> th.Tensor:
        """Return the logits, ``[batch, groups]``."""
        return self.head.forward(self.popcounts(normalized))

    @th.no_grad()
    @exactly()
    def group_values(self, popcounts: th.Tensor) -> np.ndarray:
        """Map popcounts ``[batch, groups]`` to actions in the environment's units, or to discrete choices' logits.

        An action with a direct path gets its correction.
        """
        logits = self.head(popcounts)
        if not isinstance(self.action_space, spaces.Box):
            return logits.cpu().numpy()
        outputs = self._actions(logits, self.action_space)
        for index, law in enumerate(self.laws):
            if law:
                outputs[:, index] = law.corrections(exact_tanh(logits[:, index]).cpu().numpy())
        return outputs

    def _actions(self, logits: th.Tensor, space: spaces.Box) -> np.ndarray:
        if self.squash and self.actuation.knots:
            return self.actuation.unscale(exact_tanh(logits).cpu().numpy())
        # The arithmetic and its types are those of SB3's `predict`.
        low, high = space.low.ravel(), space.high.ravel()
        if self.squash:
            return low + (0.5 * (exact_tanh(logits).cpu().numpy() + 1.0) * (high - low))
        return np.clip(logits.cpu().numpy(), low, high)

    @th.no_grad()
    def predict(self, values: np.ndarray) -> np.ndarray:
        """Map flat observations ``[batch, sensors]`` to the policy's flat deterministic actions, before guards."""
        flat = th.tensor(values, dtype=th.float32)
        outputs = self.group_values(self.popcounts(self.read(flat.to(self.head.beta.device))))
        for index, law in enumerate(self.laws):
            if law:
                outputs[:, index] = law.actions(flat.numpy(), outputs[:, index])
        if sizes := choices(self.action_space):
            return np.stack([part.argmax(axis=1) for part in np.split(outputs, np.cumsum(sizes)[:-1], axis=1)], axis=1)
        return outputs

    def recall(self) -> "Recall":
        """What works out the registers of ``memory`` from raw observations."""
        from sb3_dwc.recall import Recall

        if vars(self).get("_recall", (None,))[0] is not self.memory:
            self._recall = self.memory, Recall.of(self.memory, math.prod(self.action_space.shape or ()))
        return self._recall[1]

    def padding(self, depth: int) -> th.Tensor:
        """Which of a layer's LUTs only fill up the groups of a budgeted circuit. Training must leave them at 0."""
        layer = self.layers[depth]
        if not isinstance(self.sums, DesignedSums):
            return th.zeros_like(layer.tables[:, 0], dtype=th.bool)
        return (layer.wiring.sources().view(-1, layer.lut_inputs) == 0).all(dim=1) & (layer.tables <= 0).all(dim=1)

    def fit_sums(self) -> None:
        """Call this after setting the statistics by hand."""
        if self.sums is not None:
            self.sums.fit(self.normalizer, self.thermometer)

    @th.no_grad()
    def after_step(self, rate: float, redraw: bool = False) -> None:
        """Clamp the tables, perhaps renew candidates, and refit the sums."""
        for layer in self.layers:
            layer.tables.clamp_(-1, 1)
        if redraw:
            self.redraw()
        if self.sums is not None:
            self.sums.after_step(self.normalizer, self.thermometer, rate)

    def redraw(self, bonus: float = 0.0) -> list[tuple[th.Tensor, th.Tensor]]:
        """Renew candidates, and return the renewed scores with their slots.

        :param bonus: What each pin's source gains first.
        """
        renewed: list[tuple[th.Tensor, th.Tensor]] = []
        for layer in self.layers:
            if isinstance(layer.wiring, CandidateWiring) and layer.wiring.scores.requires_grad:
                if bonus:
                    layer.wiring.favour_sources(bonus)
                renewed.append((layer.wiring.scores, layer.wiring.redraw()))
        return renewed

    def _fingerprint(self) -> th.Tensor:
        return self.layers[-1].tables.detach().sum() + self.head.beta.detach().sum()

    def catch_up(self) -> None:
        """Do the upkeep of a step that had none, as with an optimiser of the user's own.

        Such a step shows as a change of the weights while its batch still waits to join the statistics.
        """
        before, self._observed_with = self._observed_with, None
        if self.normalizer.pending is not None and before is not None and before != self._fingerprint():
            self.normalizer.update()
            self.after_step(_USUAL_RATE, redraw=self.normalizer.batches % REDRAW_INTERVAL == 0)

    def __prepare_scriptable__(self) -> None:
        raise RuntimeError(TRACING_REFUSAL)

    def get_extra_state(self) -> th.Tensor:
        description = {
            "format_version": FORMAT_VERSION,
            "observation_space": space_to_json(self.observation_space),
            "action_space": space_to_json(self.action_space),
            "architecture": self.architecture.describe(),
            "squash": self.squash,
            "logit_limit": self.head.logit_limit,
            "behind_vecnormalize": self.behind_vecnormalize,
            "actuation": asdict(self.actuation),
        }
        description |= {name: getattr(self, name) for name, usual in _NOTES.items() if getattr(self, name) != usual}
        description |= {"laws": msgspec.to_builtins(self.laws)} if any(self.laws) else {}
        return th.frombuffer(bytearray(json.dumps(description).encode()), dtype=th.uint8).clone()

    def set_extra_state(self, state: th.Tensor) -> None:
        description = _read_description(state)
        self.behind_vecnormalize = description["behind_vecnormalize"]
        self.actuation = Actuation(**description.get("actuation", {}))
        self.laws = msgspec.convert(description.get("laws", ()), tuple[Law | None, ...])
        columns = [column for law in self.laws if law for column in law.columns]
        if self.laws and (len(self.laws) != self.head.groups or max(columns, default=0) >= len(self.sensors)):
            raise ValueError("Its direct paths are for other sensors or actions, so it is damaged.")
        for name, usual in _NOTES.items():
            setattr(self, name, type(usual)(description.get(name, usual)))

    @classmethod
    def from_state_dict(cls, state: dict[str, th.Tensor]) -> "Controller":
        description = _read_description(state["_extra_state"])
        observations, actions = (space_from_json(description[f"{name}_space"]) for name in ("observation", "action"))
        architecture = Architecture(**description["architecture"] | {"kernels": True})
        # Before anything is built, so that a few bytes of description cannot ask for gigabytes.
        asked = stored_numbers(architecture, Sensors(observations), count_groups(actions))
        if asked > sum(tensor.numel() for tensor in state.values()) or len(architecture.lut_layers) > len(state):
            raise ValueError("Its description asks for more weights than it holds, so it is damaged.")
        with th.random.fork_rng(devices=[]):
            normalizer = Normalizer(observations)
            controller = cls(normalizer, actions, architecture, description["squash"], description["logit_limit"])
        controller.load_state_dict(state)
        return controller.eval()


def find_controller(owner: Any) -> Controller | None:
    """The controller of a model or a policy, however that is wrapped or subclassed. None for a float agent."""
    policy = getattr(owner, "policy", owner)
    modules = policy.named_modules() if isinstance(policy, nn.Module) else ()
    return next((module for name, module in modules if isinstance(module, Controller) and "_target" not in name), None)
