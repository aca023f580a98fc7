"""Who multiplies the fused update's matrices: our kernels where they beat torch's library, and else that library."""

import numpy as np
import torch as th

from sb3_dwc.kernels.matrix import Multiplier, check_fit
from sb3_dwc.kernels.vectors import HAS_AVX2

# The kernels are tuned for AVX2 and AVX-512. Elsewhere the library knows the CPU better, and may use its matrix unit.
OWN_KERNELS = HAS_AVX2


class TorchMultiplier:
    """``Multiplier``'s products, by torch on the arrays' own memory."""

    def times(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> np.ndarray:
        check_fit(left, right, False, out)
        th.mm(th.from_numpy(left), th.from_numpy(right), out=th.from_numpy(out))
        return out

    def linear(
        self, inputs: np.ndarray, weights: np.ndarray, bias: np.ndarray, out: np.ndarray, relu: bool = False
    ) -> np.ndarray:
        check_fit(inputs, weights, True, out)
        sums = th.addmm(*map(th.from_numpy, (bias, inputs, weights.T)), out=th.from_numpy(out))
        if relu:
            sums.relu_()
        return out

    def transposed_times(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self.times(left.T, right, out)


def make_multiplier() -> Multiplier | TorchMultiplier:
    return Multiplier() if OWN_KERNELS else TorchMultiplier()
