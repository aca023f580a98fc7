"""Running normalisation of observations, inside the policy."""

from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from sb3_dwc.arrays import Array, beside, functions_for
from sb3_dwc.buffers import assign
from sb3_dwc.divergence import Alarm, check_observations
from sb3_dwc.kernels.forward import normalize
from sb3_dwc.kernels.moments import blend_moments
from sb3_dwc.sensors import Sensors

CLIP = 10.0
# Below this spread a sensor counts as constant. The paper adds 1e-8 to the variance, which blinds it to tiny sensors.
_MIN_STD = 1e-12
_STATISTICS = "mean", "var", "covariance"
_LOWEST = float(np.finfo(np.float32).min)
TRACING_REFUSAL = (
    "A DWC cannot go through TorchScript, ONNX or torch.export. Save the model and run sb3-dwc-export, which writes "
    "it as Verilog, C and circuit.json."
)


def refuse_tracing() -> None:
    """A tracer cannot see into the kernels, and would record their result as a constant."""
    # The flag itself, since torch.compile may answer `is_exporting()` with True in older versions.
    if th.jit.is_tracing() or th.compiler._is_exporting_flag:
        raise RuntimeError(TRACING_REFUSAL)


class Normalizer(BaseFeaturesExtractor):
    """``clip((x - mean) / std, -10, 10)``. A constant sensor gives 0 and an integer one passes unchanged.

    The statistics change only in ``update``, which runs with the optimiser's step. So acting changes nothing, and
    PPO's first minibatch sees the policy that collected it.

    :param recency: 1 weighs all batches alike. More favours recent ones, to follow a replay buffer as it grows.
    """

    shift: th.Tensor
    scale: th.Tensor
    limit: th.Tensor
    category_sensors: th.Tensor
    category_values: th.Tensor
    # Float64, since small steps on a mean of 101,325 vanish in float32. They are tensors on a CUDA card only.
    mean: Array
    var: Array
    covariance: Array
    alarm: Any = None  # an `Alarm`, on a CUDA card

    def __init__(self, observation_space: spaces.Space, recency: float = 1.0, kernels: bool = True) -> None:
        sensors = Sensors(observation_space)
        categories = [
            (i, value)
            for i in np.flatnonzero(sensors.integer)
            for value in range(int(sensors.low[i]), int(sensors.high[i]) + 1)
        ]
        super().__init__(observation_space, features_dim=len(sensors) + len(categories))
        self.sensors, self.recency, self.kernels = sensors, recency, kernels
        self.mean, self.var, self.batches = np.zeros(len(sensors)), np.ones(len(sensors)), 0.0
        self.covariance = np.zeros((0, 0))
        self.pending: th.Tensor | None = None
        self.register_buffer("shift", th.zeros(len(sensors)))
        self.register_buffer("scale", th.ones(len(sensors)))
        self.register_buffer("limit", th.tensor(np.where(sensors.integer, np.inf, CLIP)).float(), persistent=False)
        self.register_buffer("category_sensors", th.tensor([i for i, _ in categories]).long(), persistent=False)
        self.register_buffer("category_values", th.tensor([v for _, v in categories]).float(), persistent=False)

    def forward(self, values: th.Tensor) -> th.Tensor:
        """Normalise ``[batch, sensors]``. Infinities saturate and NaN reads as the lowest value, as in hardware."""
        refuse_tracing()
        if self.kernels and values.is_cpu and not values.requires_grad:
            return th.from_numpy(
                normalize(*(t.numpy() for t in (values.contiguous(), self.shift, self.scale, self.limit)))
            )
        return ((values.nan_to_num(nan=_LOWEST) - self.shift) * self.scale).clamp(-self.limit, self.limit)

    def float_features(self, normalized: th.Tensor) -> th.Tensor:
        """What critics and side nets read: the normalised values, with integer sensors one-hot."""
        if normalized.shape[1] > len(self.sensors):  # sums follow the sensors
            normalized = normalized.detach()[:, : len(self.sensors)]
        if self.features_dim == len(self.sensors):
            return normalized
        one_hot = normalized[:, self.category_sensors] == self.category_values
        return th.cat([normalized * self.limit.isfinite(), one_hot.float()], dim=1)

    @property
    def std(self) -> Array:
        """0 for a constant sensor."""
        return functions_for(self.var).sqrt(self.var) * (self.var > _MIN_STD**2)

    def track_covariance(self) -> None:
        """Keep ``covariance`` too from now on. The spread of a sum follows from it."""
        self.covariance = np.diag(self.var)

    def observe(self, values: th.Tensor) -> None:
        """Keep a training batch for the next ``update``."""
        self.pending = values.detach()

    def update(self) -> None:
        batch, self.pending = self.pending, None
        if batch is not None and self.alarm:
            self.blend(batch, self.next_rate())
        elif batch is not None:
            self.absorb(batch.float().cpu().contiguous().numpy())

    def absorb(self, batch: np.ndarray) -> None:
        """Move the statistics towards those of a float32 ``[batch, sensors]``."""
        rate, moments = self.recency / (self.recency + self.batches), np.zeros((3, len(self.mean)))
        if not blend_moments(batch, rate, self.mean, self.var, moments):
            check_observations(moments[2], self.sensors.names)
        covariance = None
        if self.covariance.size:
            # One product gives the batch's own covariance and that of its drift from the running mean.
            rows = np.concatenate([batch - moments[2], [(moments[2] - self.mean) * ((1 - rate) * len(batch)) ** 0.5]])
            covariance = (1 - rate) * self.covariance + rate / len(batch) * (rows.T @ rows)
        self.set_statistics(moments[0], moments[1], self.batches + 1, covariance)

    def next_rate(self) -> float:
        """Count a batch, and return its share for ``blend``."""
        rate = self.recency / (self.recency + self.batches)
        vars(self)["batches"] += 1
        return rate

    def blend(self, batch: th.Tensor, rate: Any) -> None:
        """``absorb`` on a card, in place. A batch that is not finite sets off the alarm, and changes nothing."""
        columns = batch.T.to(th.float64, memory_format=th.contiguous_format)  # A card reduces rows much faster.
        var, mean = th.var_mean(columns, dim=1, correction=0)  # Welford's method, which gives a constant no variance
        self.alarm.note_observations(mean)
        drift, sound = mean - self.mean, self.alarm.is_silent()
        moves = [(self.mean, self.mean, mean), (self.var, th.addcmul(self.var, rate * drift, drift), var)]
        if len(self.covariance):
            centred, drifted = columns - mean[:, None], th.addr(self.covariance, rate * drift, drift)
            moves.append((self.covariance, drifted, centred @ centred.T / len(batch)))
        for held, start, end in moves:
            held.copy_(th.where(sound, th.lerp(start, end, rate), held))
        self._set_scaling()

    def written(self) -> list[th.Tensor]:
        """All that ``blend`` writes."""
        return [self.mean, self.var, self.covariance, self.shift, self.scale, self.alarm.totals]

    def check(self) -> None:
        """Raise what a card has found wrong since the last call. This waits for the card."""
        if self.alarm:
            self.alarm.check(self.sensors.names)

    def set_statistics(
        self, mean: np.ndarray, var: np.ndarray, batches: float, covariance: np.ndarray | None = None
    ) -> None:
        """:param batches: How many batches they count for: the more, the slower training moves them."""
        if not len(self.covariance):
            covariance = self.covariance
        self._hold(mean, var, np.diag(var) if covariance is None else covariance, batches)
        self._set_scaling()

    def _hold(self, mean: Array, var: Array, covariance: Array, batches: float) -> None:
        # Past nn.Module's __setattr__, which takes longer than the arithmetic.
        if self.alarm:  # in place, for a graph that reads them
            for name, array in zip(_STATISTICS, (mean, var, covariance), strict=True):
                getattr(self, name).copy_(th.as_tensor(array))
            vars(self).update(batches=batches)
        else:
            vars(self).update(mean=mean, var=var, covariance=covariance, batches=batches)

    def _set_scaling(self) -> None:
        xp = functions_for(self.var)
        mean, std = self.mean, xp.sqrt(self.var)
        scale = (std > _MIN_STD) / xp.maximum(std, _MIN_STD)
        if self.features_dim > len(mean):
            integer = beside(self.sensors.integer, mean)
            mean, scale = xp.where(integer, 0.0, mean), xp.where(integer, 1.0, scale)
        assign(self, shift=mean, scale=scale)

    def _on_host(self) -> list[np.ndarray]:
        arrays = (getattr(self, name) for name in _STATISTICS)
        return [array.cpu().numpy() if isinstance(array, th.Tensor) else array for array in arrays]

    def _follow_buffers(self) -> None:
        """Move the statistics to where the buffers have gone."""
        device = self.shift.device
        if self.shift.is_cuda and not (self.alarm and self.alarm.totals.device == device):
            arrays = (th.tensor(array, dtype=th.float64, device=device) for array in self._on_host())
            vars(self).update(zip(_STATISTICS, arrays, strict=True), alarm=Alarm(len(self.sensors), device))
        elif self.alarm and not self.shift.is_cuda:
            vars(self).update(zip(_STATISTICS, self._on_host(), strict=True), alarm=None, pending=None)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        super()._apply(*args, **kwargs)
        self._follow_buffers()
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._follow_buffers()

    def get_extra_state(self) -> th.Tensor:
        # Raw words, since loading maps every tensor to the model's device, which may have no float64.
        return th.from_numpy(np.concatenate([*map(np.ravel, self._on_host()), [self.batches]]).view(np.int64))

    def set_extra_state(self, state: th.Tensor) -> None:
        moments = state.cpu().numpy().view(np.float64).copy()
        mean, var, covariance = np.split(moments[:-1], [len(self.sensors), 2 * len(self.sensors)])
        self._hold(mean, var, covariance.reshape(self.covariance.shape), float(moments[-1]))
        self.pending = None
