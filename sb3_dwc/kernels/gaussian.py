"""The float side of SAC's actor: the side net, whose hidden layer is one strip wide, and the squashed Gaussian."""

import math

import numpy as np

from sb3_dwc.kernels.jit import kernel
from sb3_dwc.kernels.simd import broadcast_strip, load_strip, store
from sb3_dwc.kernels.vectors import STRIP

# Lambert's continued fraction for tanh, cut off at 21 and multiplied out, is within 1e-6 of it up to this limit.
_TANH_LIMIT = np.float32(7.6)
_NUMERATOR = tuple(np.float32(c / 13749310575) for c in (1, 2145, 675675, 64324260, 1964187225, 13749310575))
_DENOMINATOR = tuple(np.float32(c / 13749310575) for c in (66, 45045, 7567560, 413513100, 6547290750, 13749310575))


@kernel
def tanh(values: np.ndarray) -> None:
    """In place, on a flat array, several times as fast as NumPy's."""
    for i in range(len(values)):
        x = -_TANH_LIMIT if values[i] < -_TANH_LIMIT else values[i]
        x = _TANH_LIMIT if x > _TANH_LIMIT else x
        square, above, below = x * x, _NUMERATOR[0], _DENOMINATOR[0]
        for power in range(1, 6):
            above, below = above * square + _NUMERATOR[power], below * square + _DENOMINATOR[power]
        values[i] = x * above / below


@kernel
def log_prob(actions: np.ndarray, noise: np.ndarray, log_std: np.ndarray, epsilon: float, out: np.ndarray) -> None:
    for sample in range(len(actions)):
        total, rooms = 0.0, 1.0
        for i in range(actions.shape[1]):
            total += 0.5 * noise[sample, i] * noise[sample, i] + log_std[sample, i] + 0.5 * math.log(2 * math.pi)
            rooms *= np.float32(1) - actions[sample, i] * actions[sample, i] + np.float32(epsilon)
            if rooms < 1e-200:  # one logarithm serves for many actions, until their product could underflow
                total, rooms = total + math.log(rooms), 1.0
        out[sample] = -total - math.log(rooms)


@kernel
def sample_backward(
    slopes: np.ndarray,
    actions: np.ndarray,
    jitter: np.ndarray,
    unit: np.ndarray,
    constants: tuple[float, float, float],
    grad_mean: np.ndarray,
    grad_unit: np.ndarray,
) -> None:
    """Take ``mean(ent_coef * log_prob - value)`` back to the means, and to the side net's outputs before their tanh."""
    ent_coef, epsilon, half_range = constants
    share = 1 / len(slopes)
    for sample in range(len(slopes)):
        for i in range(slopes.shape[1]):
            action = actions[sample, i]
            room = np.float32(1) - action * action
            grad = (2 * ent_coef * action / (room + epsilon) - slopes[sample, i]) * room * share
            grad_mean[sample, i] = grad
            grad_log_std = grad * jitter[sample, i] - ent_coef * share
            grad_unit[sample, i] = grad_log_std * half_range * (1 - unit[sample, i] * unit[sample, i])


@kernel
def side_backward(
    grad_unit: np.ndarray,
    latent: np.ndarray,
    weights: np.ndarray,
    grad_sums: np.ndarray,
    grad_hidden_bias: np.ndarray,
    grad_weights: np.ndarray,
    grad_bias: np.ndarray,
) -> None:
    """Set the gradients of the side net's last layer, and of the hidden layer's sums and bias."""
    zero = broadcast_strip(np.float32(0))
    store(grad_hidden_bias, 0, zero)
    for i in range(len(weights)):
        grad_bias[i], total = 0, zero
        for sample in range(len(grad_unit)):
            grad_bias[i] += grad_unit[sample, i]
            total = total + broadcast_strip(grad_unit[sample, i]) * load_strip(latent, sample * STRIP)
        store(grad_weights, i * STRIP, total)
    for sample in range(len(grad_unit)):
        total = zero
        for i in range(len(weights)):
            total = total + broadcast_strip(grad_unit[sample, i]) * load_strip(weights, i * STRIP)
        hidden = load_strip(latent, sample * STRIP)
        total = total - total * hidden * hidden
        store(grad_sums, sample * STRIP, total)
        store(grad_hidden_bias, 0, load_strip(grad_hidden_bias, 0) + total)
