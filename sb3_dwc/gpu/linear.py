"""Linear layers of several networks of one shape, in one launch for all.

At the sizes of critics, a card spends its time between kernels and not in them. cuBLAS takes up to five for one layer.
"""

from collections.abc import Iterable
from typing import Any

import torch as th
import triton.language as tl

from sb3_dwc.gpu.launch import kernel, launch, parts, pick

_ROWS, _COLUMNS, _STEP = tl.constexpr(16), tl.constexpr(32), tl.constexpr(64)

Each = Iterable[th.Tensor]  # one for each network


@kernel
def _multiply(
    lefts: tl.tuple,
    rights: tl.tuple,
    outputs: tl.tuple,
    biases: tl.tuple,
    gates: tl.tuple,
    grad_biases: tl.tuple,
    height: tl.int32,
    width: tl.int32,
    depth: tl.int32,
    RELU: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    network, across = tl.program_id(1), (width + _COLUMNS - 1) // _COLUMNS
    rows = tl.program_id(0) // across * _ROWS + tl.arange(0, _ROWS)[:, None]
    columns = tl.program_id(0) % across * _COLUMNS + tl.arange(0, _COLUMNS)[None, :]
    real_rows, real_columns = rows < height, columns < width
    left = pick(lefts, network) + (rows * depth if grad_biases is None else rows)
    right = pick(rights, network) + (columns if biases is None else columns * depth)
    total, row_totals = tl.full((_ROWS, _COLUMNS), 0, tl.float32), tl.full((_ROWS, _STEP), 0, tl.float32)
    for start in range(0, depth, _STEP):
        steps = start + tl.arange(0, _STEP)
        along, down = steps[None, :], steps[:, None]
        one = tl.load(left + (along if grad_biases is None else along * height), real_rows & (along < depth), 0.0)
        other = tl.load(right + (down * width if biases is None else down), real_columns & (down < depth), 0.0)
        total = tl.dot(one, other, total, input_precision=PRECISION)
        if grad_biases is not None:
            row_totals += one
    at, real = rows * width + columns, real_rows & real_columns
    if biases is not None:
        total += tl.load(pick(biases, network) + columns, real_columns, 0.0)
    if RELU:
        total = tl.where(total < 0, 0.0, total)  # A NaN must get through to the loss.
    if gates is not None:
        total = tl.where(tl.load(pick(gates, network) + at, real, 0.0) > 0, total, 0.0)
    if grad_biases is not None:
        tl.store(pick(grad_biases, network) + rows, tl.sum(row_totals, axis=1)[:, None], real_rows)
    tl.store(pick(outputs, network) + at, total, real)


def allows_tf32() -> bool:
    return getattr(th.backends.cuda.matmul, "fp32_precision", None) == "tf32"


def _launch(sizes: tuple[int, int, int], *tensors: Any, relu: bool = False) -> None:
    tensors = tuple(own if own is None else tuple(own) for own in tensors)
    grid = parts(sizes[0], _ROWS) * parts(sizes[1], _COLUMNS), len(tensors[0])
    # Three TF32 products are as exact as one in float32, and quicker.
    launch(_multiply, grid, *tensors, *sizes, relu, "tf32" if allows_tf32() else "tf32x3")


def forward(inputs: Any, weights: Any, biases: Each, relu: bool = False) -> th.Tensor:
    """``[network, sample, unit]``."""
    batch, (units, depth) = len(inputs[0]), weights[0].shape
    outputs = weights[0].new_empty(len(weights), batch, units)
    _launch((batch, units, depth), inputs, weights, outputs, biases, None, None, relu=relu)
    return outputs


def to_inputs(grads: Any, weights: Any, gates: Each | None = None) -> th.Tensor:
    """:param gates: The inputs, if they came from a ReLU whose own inputs' gradient is wanted."""
    batch, (units, width) = len(grads[0]), weights[0].shape
    outputs = weights[0].new_empty(len(weights), batch, width)
    _launch((batch, width, units), grads, weights, outputs, None, gates, None)
    return outputs


def to_weights(grads: Any, inputs: Each, grad_weights: Any, grad_biases: Each) -> None:
    """:param inputs: They may go on past the samples of ``grads``."""
    units, width = grad_weights[0].shape
    _launch((units, width, len(grads[0])), grads, inputs, grad_weights, None, None, grad_biases)
