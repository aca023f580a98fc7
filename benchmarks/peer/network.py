"""A sparse MLP with HGQ2's quantisers, which learn a range and a bit width for every sensor and every unit."""

from itertools import accumulate

import numpy as np
import torch as th
from hgq.quantizer import Quantizer, QuantizerConfig

from benchmarks.peer.design import ACTION_BITS, WORD_BITS, Design, Layer

_LEVELS = 2**ACTION_BITS


def _quantizer(size: int, signed: bool) -> Quantizer:
    quantizer = Quantizer(QuantizerConfig("kif", "datalane", overflow_mode="SAT", k0=signed, i0=2, f0=3))
    quantizer.build((1, size))
    return quantizer


class Network:
    """Each layer reads the sensors and every earlier layer, so that pruning chooses the depth as well as the width.

    An unsigned, saturating quantiser is the ReLU. The gain and shift of each sensor cost nothing in hardware, since
    they become the scale and offset of its word.

    :param used: How many units of each hidden layer start with weights. Masking the rest lets all runs on a task share
        one compiled update.
    """

    def __init__(self, mean: np.ndarray, std: np.ndarray, hidden: list[int], actions: int, used: list[int]) -> None:
        self.mean, self.std = th.tensor(mean).float(), th.tensor(std).float()
        self.shapes = list(zip(accumulate([len(mean), *hidden]), [*hidden, actions], strict=True))
        sizes = zip([len(mean), *hidden, actions], [len(mean), *used, actions], strict=True)
        live = th.cat([th.arange(size) < count for size, count in sizes]).float()
        masks = [live[:rows, None] * live[rows : rows + columns] for rows, columns in self.shapes]
        self.mask = th.cat([mask.flatten() for mask in masks])
        scales = [1.0] * len(hidden) + [0.3]
        weights = [th.randn(shape) * scale / shape[0] ** 0.5 for shape, scale in zip(self.shapes, scales, strict=True)]
        self.weights = th.cat([w.flatten() for w in weights]).requires_grad_()
        self.biases = [th.zeros(units, requires_grad=True) for _, units in self.shapes]
        self.log_gain, self.shift = (th.zeros(len(mean), requires_grad=True) for _ in range(2))
        self.quantizers = [_quantizer(size, signed=not index) for index, size in enumerate([len(mean), *hidden])]

    def parameters(self) -> tuple[list[th.Tensor], list[th.Tensor]]:
        """Return the values and the bit widths."""
        widths = [v.value for q in self.quantizers for v in q.trainable_weights]
        return [self.weights, self.log_gain, self.shift, *self.biases], widths

    def input_bits(self) -> th.Tensor:
        """For each weight, the bits of the value that it multiplies."""
        bits = th.cat([quantizer.bits.flatten() for quantizer in self.quantizers])
        return th.cat([bits[:rows, None].expand(rows, columns).flatten() for rows, columns in self.shapes])

    def __call__(self, observations: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """Return the actions before they are clipped to [-1, 1], and the mean bits that a weight multiplies."""
        weights, bits = self.weights * self.mask, (self.input_bits() * self.mask).sum() / self.mask.sum()
        sums, values = (observations - self.mean) / self.std * self.log_gain.exp() + self.shift, []
        for quantizer, matrix, bias in zip(self.quantizers, self._split(weights), self.biases, strict=True):
            values.append(quantizer.call(sums, training=True))
            sums = th.cat(values, dim=1) @ matrix + bias
        return sums * _LEVELS / (_LEVELS - 1), bits

    @th.no_grad()
    def design(self) -> Design:
        def array(tensor: th.Tensor) -> np.ndarray:
            return tensor.detach().double().numpy().squeeze()

        formats = [[array(part) for part in q.quantizer.kif] for q in self.quantizers]
        bits = [k + np.maximum(i + f, 0) for k, i, f in formats] + [np.full(self.shapes[-1][1], ACTION_BITS)]
        steps = [2.0**-f for _, _, f in formats] + [np.full(self.shapes[-1][1], 2 / _LEVELS)]
        if bits[0].max() > WORD_BITS:
            raise ValueError(f"A sensor has learnt more than {WORD_BITS} bits.")
        # Every value becomes an unsigned count of steps. What that and rounding add goes into the biases.
        lowest = -steps[0] * 2 ** (bits[0] - 1)
        layers, matrices = [], self._split(self.weights * self.mask)
        for depth, (matrix, bias) in enumerate(zip(matrices, self.biases, strict=True), start=1):
            matrix, half = array(matrix), 0.5 if depth < len(self.shapes) else _LEVELS / 2
            constant = (array(bias) + lowest @ matrix[: len(lowest)]) / steps[depth] + half
            layers.append(Layer(np.concatenate(steps[:depth])[:, None] * matrix / steps[depth], constant, bits[depth]))
        unit = array(self.std / self.log_gain.exp())
        low = array(self.mean) + (lowest - steps[0] / 2 - array(self.shift)) * unit
        return Design(low, steps[0] * unit, bits[0], layers)

    def _split(self, flat: th.Tensor) -> list[th.Tensor]:
        parts = flat.split([rows * columns for rows, columns in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]
