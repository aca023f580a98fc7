"""Sums as torch modules. Whichever way their integers are chosen, the forward pass is the hardware's arithmetic."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch as th
from torch import nn

from sb3_dwc.architecture import Architecture
from sb3_dwc.arrays import Array, beside, functions_for
from sb3_dwc.buffers import Counting, assign
from sb3_dwc.gpu import has_kernels
from sb3_dwc.kernels.sums import add_terms
from sb3_dwc.law import steps_from
from sb3_dwc.normalizer import Normalizer
from sb3_dwc.sums import options, rounding
from sb3_dwc.sums.rounding import Integers
from sb3_dwc.thermometer import Thermometer

_LARGEST = float(np.finfo(np.float32).max)
_GIVEN_BITS = 8  # significant bits of a given weight
_LEARNT_BITS = 2  # so a learnt weight is 1 or 3, times a power of two
_FIT_INTERVAL = 8
_LOYALTY = 0.3  # the present weights' share in what is rounded next, so that noise does not flip a weight to and fro
_PULL = 0.3  # towards the rounded weights, per unit of learning rate: only a lasting gradient changes a sum


class Sums(nn.Module):
    """Sum s adds ``weights[s, t] * (code >> shifts[s, t])`` over the codes of ``sensors[s, t]``.

    A sensor's code is ``clip(floor(x / 2**exponent) - base, 0, 2**bits - 1)``. Infinities saturate, and NaN
    reads as the lowest value. A weight of 0 is padding.
    """

    exponents: th.Tensor
    bases: th.Tensor
    bits: th.Tensor
    sensors: th.Tensor
    shifts: th.Tensor
    weights: th.Tensor

    def __init__(self, sensors: int, sums: int, terms: int, kernels: bool) -> None:
        super().__init__()
        self.kernels = kernels
        for name, shape in zip(Integers._fields, [(sensors,)] * 3 + [(sums, terms)] * 3, strict=True):
            self.register_buffer(name, th.zeros(shape, dtype=th.int64))
        self.register_load_state_dict_post_hook(_check_integers)

    def integers(self) -> Integers:
        return Integers(*(getattr(self, name).cpu().numpy() for name in Integers._fields))

    def on_binary_grids(self, values: Array) -> Array:
        """Return float32 ``[batch, sensors]`` as ``integers`` reads it. It is a tensor on a CUDA card only."""
        return values

    def codes(self, values: th.Tensor) -> th.Tensor:
        """In float64, where no scaling overflows or underflows. Of the other devices, only CUDA is sure to have it."""
        values = th.as_tensor(self.on_binary_grids(values.detach() if values.is_cuda else values.numpy(force=True)))
        exponents, bases, bits = (array.to(values.device) for array in (self.exponents, self.bases, self.bits))
        values = values.double().nan_to_num(nan=-_LARGEST).clamp(-_LARGEST, _LARGEST)
        steps = functions_for(values).ldexp(values, -exponents).floor() - bases
        return steps.clamp(min=0).minimum((th.ones_like(bits) << bits) - 1).long()

    def totals(self, values: th.Tensor) -> th.Tensor:
        """Map raw ``[batch, sensors]`` to whole numbers, as float32 ``[batch, sums]``."""
        if self.kernels and values.is_cpu:
            return th.from_numpy(
                add_terms(self.on_binary_grids(values.detach().contiguous().numpy()), *self.integers())
            )
        if self.kernels and has_kernels(values):
            from sb3_dwc.gpu import sums

            integers = (getattr(self, name) for name in Integers._fields)
            return sums.add_terms(self.on_binary_grids(values.detach().float()), *integers)
        codes = self.codes(values).to(values.device)
        return (self.weights * (codes[:, self.sensors] >> self.shifts)).sum(dim=2).float()

    def forward(self, values: th.Tensor) -> th.Tensor:
        return self.totals(values)

    def fit(self, normalizer: Normalizer, thermometer: Thermometer) -> None:
        """Choose the integers, and the thresholds on the sums, for the present statistics. A design keeps its own."""

    def after_step(self, normalizer: Normalizer, thermometer: Thermometer, rate: float) -> None:
        """:param rate: The learning rate of the optimiser's step."""
        if self.count_step(rate):
            self.fit(normalizer, thermometer)

    def count_step(self, rate: float) -> bool:
        """Do what follows each step but the ``fit``, and return whether one is due."""
        return False


def _check_integers(sums: Sums, _: Any) -> None:
    # The kernel indexes without bounds checks.
    limits = (options.MAX_EXPONENT, options.MAX_BASE, options.MAX_CODE_BITS)
    limits += (len(sums.bits) - 1, options.MAX_CODE_BITS, options.MAX_TOTAL)  # type: ignore[assignment]
    for name, array, limit in zip(Integers._fields, sums.integers(), limits, strict=True):
        if array.max() > limit or array.min() < (-limit if name in ("exponents", "bases", "weights") else 0):
            raise ValueError(f"The saved sums have {name} out of range: they are damaged or for another task.")


class DesignedSums(Sums):
    """Every integer is given, and training changes none."""

    def __init__(self, sensors: int, design: Mapping[str, Any], kernels: bool) -> None:
        super().__init__(sensors, len(design["terms"]), max(1, *map(len, design["terms"])), kernels)
        state, grids = self.integers(), []
        for sensor, exponent, base, bits, *grid in design["codes"]:
            if sensor >= sensors:
                raise ValueError(f"sums names sensor {sensor}, which the observation lacks: use 0 to {sensors - 1}.")
            if grid:
                grids.append((sensor, grid[1], grid[0] * 2.0**exponent, base, 2**bits - 1))
                exponent = base = 0
            state.exponents[sensor], state.bases[sensor], state.bits[sensor] = exponent, base, bits
        self._grids = [np.array(own) for own in zip(*grids, strict=True)]
        for row, terms in enumerate(design["terms"]):
            for column, term in enumerate(terms):
                state.sensors[row, column], state.shifts[row, column], state.weights[row, column] = term

    def on_binary_grids(self, values: Array) -> Array:
        """A sensor on a grid of its own gives way to its code."""
        if not vars(self).get("_grids"):  # a pickle from before such grids has none
            return values
        sensors, origins, steps, bases, tops = (beside(grid, values) for grid in self._grids)
        if isinstance(values, th.Tensor):
            own = values[:, sensors].double().nan_to_num(nan=-_LARGEST).clamp(-_LARGEST, _LARGEST)
            codes = (((own - origins) / steps).floor() - bases).clamp(min=0).minimum(tops)
            return values.index_copy(1, sensors, codes.to(values))
        values = values.copy()
        values[:, sensors] = (steps_from(values[:, sensors], origins, steps) - bases).clip(0, tops)
        return values


class _FittedSums(Sums, Counting):
    """Codes, shifts and thresholds follow the running statistics, as a sensor's thresholds do."""

    steps: th.Tensor
    _counter = "steps"

    def __init__(self, normalizer: Normalizer, sums: int, terms: int, kernels: bool) -> None:
        super().__init__(len(normalizer.sensors), sums, terms, kernels)
        self.register_buffer("steps", th.tensor(0))
        normalizer.track_covariance()

    def _place(self, sensors: Array, own: Array, std: Array, normalizer: Normalizer, thermometer: Thermometer) -> Array:
        """Take on the weights ``own``, and return each sum's standard deviation as an integer sum."""
        steps = thermometer.resolution * rounding.deviations(sensors, own, normalizer.covariance)
        state = rounding.to_integers(sensors, own, normalizer.mean, std, steps)
        assign(self, **state._asdict())
        means, deviations = rounding.moments(state, normalizer.mean, normalizer.covariance)
        thermometer.place_on_sums(means, deviations)
        return deviations

    def count_step(self, rate: float) -> bool:
        steps = int(self.steps.add_(1))
        return steps < _FIT_INTERVAL or steps % _FIT_INTERVAL == 0


class GivenSums(_FittedSums):
    """:param matrix: The user's weights, ``[sums, sensors]``."""

    def __init__(self, normalizer: Normalizer, matrix: np.ndarray, terms: int, kernels: bool) -> None:
        super().__init__(normalizer, len(matrix), terms, kernels)
        self._sensors = np.argsort(matrix == 0, axis=1, kind="stable")[:, :terms]
        own = np.take_along_axis(matrix, self._sensors, axis=1)
        # Only the ratios matter. In units of the smallest weight, 0.1 and -0.3 are exact too.
        smallest = np.where(own != 0, np.abs(own), np.inf).min(axis=1, keepdims=True)
        exact = (rounding.significant(own, _GIVEN_BITS) == own).all(axis=1, keepdims=True)
        ratios = own / smallest
        whole = np.isclose(ratios, ratios.round()).all(axis=1, keepdims=True)
        self._own = rounding.significant(np.where(exact & ~whole, own, ratios), _GIVEN_BITS)

    def fit(self, normalizer: Normalizer, thermometer: Thermometer) -> None:
        std, xp = normalizer.std, functions_for(normalizer.mean)
        sensors, own = beside(self._sensors, std), beside(self._own, std)
        # A set point that stood still in training keeps its term, with the range of the sum that it is in.
        spreads = rounding.deviations(sensors, own, normalizer.covariance)[:, None]
        borrowed = xp.zeros_like(spreads * std)
        xp.put_along_axis(borrowed, sensors, spreads / xp.where(own != 0, xp.abs(own), np.inf), axis=1)
        self._place(sensors, own, xp.where(std > 0, std, xp.amax(borrowed, axis=0)), normalizer, thermometer)


class LearntSums(_FittedSums):
    """Each sum has a real ``latent`` weight on every standardised sensor, and adds the rounded largest few.

    All latent weights get the gradient that they would have at the ``rounded`` ones, so a sensor can earn its way in.
    """

    rounded: th.Tensor
    correlations: th.Tensor
    deviations: th.Tensor
    centre: th.Tensor
    scale: th.Tensor

    def __init__(self, normalizer: Normalizer, sums: int, terms: int, kernels: bool) -> None:
        sensors = len(normalizer.sensors)
        super().__init__(normalizer, sums, min(terms, sensors), kernels)
        # Whole permutations, so that no sensor leads two sums while another leads none.
        leaders = th.cat([th.randperm(sensors) for _ in range(-(-sums // sensors))])[:sums, None]
        latent = (th.rand(sums, sensors) - 0.5).scatter_(1, leaders, 1.0)
        self.latent = nn.Parameter(nn.functional.normalize(latent))
        matrix, row = (sums, sensors), (sensors,)
        shapes = {"rounded": matrix, "correlations": matrix, "deviations": (sums,), "centre": row, "scale": row}
        for name, shape in shapes.items():
            self.register_buffer(name, th.zeros(shape))

    def standardized(self, values: th.Tensor) -> th.Tensor:
        return ((values.detach() - self.centre) * self.scale).nan_to_num().clamp(-rounding.REACH, rounding.REACH)

    def forward(self, values: th.Tensor) -> th.Tensor:
        totals = self.totals(values)
        if not th.is_grad_enabled():
            return totals
        # Exactly 0, with the slope of the sum in units of its own deviation: thresholds follow any change of that.
        change, inputs = self.latent - self.latent.detach(), self.standardized(values)
        drift = inputs @ change.T - (inputs @ self.rounded.T) * (change * self.correlations).sum(dim=1)
        return totals + self.deviations * drift

    @th.no_grad()
    def fit(self, normalizer: Normalizer, thermometer: Thermometer) -> None:
        std, xp, mixed = normalizer.std, functions_for(normalizer.mean), th.lerp(self.latent, self.rounded, _LOYALTY)
        latent = mixed.double() if mixed.is_cuda else mixed.cpu().double().numpy()
        scale = 1 / xp.where(std > 0, std, np.inf)
        sensors, own = rounding.strongest(latent, std, self.weights.shape[1], _LEARNT_BITS)
        deviations = self._place(sensors, own, std, normalizer, thermometer)
        dense = xp.zeros_like(latent)
        xp.put_along_axis(dense, sensors, own, axis=1)
        size = xp.linalg.norm(dense * std, axis=1, keepdims=True)
        dense /= xp.where(size > 0, size, 1)
        covariances = dense @ normalizer.covariance
        variances = xp.maximum((covariances * dense).sum(axis=1, keepdims=True), 1e-6)
        assign(self, rounded=dense * std, correlations=covariances * scale / variances, deviations=deviations)
        assign(self, centre=normalizer.mean, scale=scale)

    @th.no_grad()
    def count_step(self, rate: float) -> bool:
        if self.latent.grad is not None:
            self.latent.lerp_(self.rounded, min(_PULL * rate, 1.0))
        return super().count_step(rate)


def make_sums(normalizer: Normalizer, architecture: Architecture) -> Sums | None:
    sums, terms, kernels = architecture.sums, architecture.sum_terms or 1, architecture.kernels
    if sums is None:
        return None
    if isinstance(sums, int):
        return LearntSums(normalizer, sums, terms, kernels)
    if isinstance(sums, Mapping):
        return DesignedSums(len(normalizer.sensors), sums, kernels)
    return GivenSums(normalizer, options.weight_matrix(sums, normalizer.sensors.names), terms, kernels)
