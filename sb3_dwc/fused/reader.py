"""``Controller.read`` and its gradient, on the memory of the controller's tensors."""

import numpy as np
import torch as th

from sb3_dwc.controller import Controller
from sb3_dwc.fused.products import make_multiplier
from sb3_dwc.kernels.forward import normalize
from sb3_dwc.kernels.sums import add_terms
from sb3_dwc.sums.modules import LearntSums
from sb3_dwc.sums.rounding import REACH


class Reader:
    def __init__(self, controller: Controller) -> None:
        self._normalizer, sums = controller.normalizer, controller.sums
        self._scaling = [getattr(self._normalizer, name).numpy() for name in ("shift", "scale", "limit")]
        self._sums = None if sums is None else (sums.on_binary_grids, sums.integers())
        self.parameters = [sums.latent] if isinstance(sums, LearntSums) else []
        if isinstance(sums, LearntSums):
            self._standard = sums.centre.numpy(), sums.scale.numpy(), np.full(len(sums.centre), REACH, np.float32)
            self._slopes = sums.deviations.numpy(), sums.rounded.numpy(), sums.correlations.numpy()
            self._multiplier = make_multiplier()  # NumPy's BLAS would wake its threads for many sums

    def read(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map raw ``[batch, sensors]`` to what the thermometer reads, and to what the float networks read."""
        inputs = features = normalize(values, *self._scaling)
        if self._normalizer.features_dim > values.shape[1]:
            features = self._normalizer.float_features(th.from_numpy(inputs)).numpy()
        if self._sums is not None:
            on_binary_grids, integers = self._sums
            inputs = np.concatenate([inputs, add_terms(on_binary_grids(values), *integers)], axis=1)
        return inputs, features

    def latent_gradient(self, values: np.ndarray, grad_inputs: np.ndarray) -> np.ndarray:
        """What autograd finds from ``LearntSums.forward``."""
        deviations, rounded, correlations = self._slopes
        grad_sums, inputs = grad_inputs[:, values.shape[1] :] * deviations, normalize(values, *self._standard)
        grad = self._multiplier.transposed_times(grad_sums, inputs, np.empty_like(rounded))
        return grad - (grad * rounded).sum(axis=1, keepdims=True) * correlations
