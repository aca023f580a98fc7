"""The kernels of sums: their totals, and the gradient that their thermometer bits send back."""

import math

import numpy as np

from sb3_dwc.kernels.jit import kernel

_LARGEST = np.finfo(np.float32).max


@kernel
def add_terms(
    values: np.ndarray,
    exponents: np.ndarray,
    bases: np.ndarray,
    bits: np.ndarray,
    sensors: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """``Sums.totals``. Samples run along the inner loops, which then vectorise."""
    batch = len(values)
    codes = np.empty((len(bits), batch), np.int32)
    for i in range(len(bits)):
        gain, base, top = math.ldexp(1.0, -exponents[i]), float(bases[i]), float((1 << bits[i]) - 1)
        for sample in range(batch):
            value = values[sample, i]
            value = min(value, _LARGEST) if value >= -_LARGEST else -_LARGEST
            codes[i, sample] = np.int32(min(max(np.floor(value * gain) - base, 0.0), top))
    totals, total = np.empty((batch, len(weights)), np.float32), np.empty(batch, np.int32)
    for s in range(len(weights)):
        total[:] = 0
        for t in range(weights.shape[1]):
            code, shift, weight = codes[sensors[s, t]], np.int32(shifts[s, t]), np.int32(weights[s, t])
            for sample in range(batch):
                total[sample] += weight * (code[sample] >> shift)
        totals[:, s] = total
    return totals


@kernel
def encode_backward(
    values: np.ndarray, sensors: np.ndarray, thresholds: np.ndarray, widths: np.ndarray, grad_bits: np.ndarray
) -> np.ndarray:
    """The gradient of ``Thermometer.forward``, from ``grad_bits`` as ``[bit, sample]``."""
    columns = np.ascontiguousarray(values.T)
    grad = np.zeros_like(columns)
    for bit in range(len(thresholds)):
        if widths[bit] > 0:
            column, total, incoming = columns[sensors[bit]], grad[sensors[bit]], grad_bits[bit]
            threshold, gain = thresholds[bit], np.float32(1) / widths[bit]
            for sample in range(len(column)):
                height = max(np.float32(1) - abs(column[sample] - threshold) * gain, np.float32(0))
                total[sample] += incoming[sample] * height * gain
    return np.ascontiguousarray(grad.T)
