"""The one way Triton kernels are compiled and launched.

Bits are ``uint8 [feature, sample]`` and their gradients are floats of that shape, with the samples padded to whole
blocks. Sizes are arguments and not constants, so one compiled kernel serves every batch and width.
"""

from collections.abc import Callable
from typing import Any

import torch as th
import triton
import triton.language as tl

SAMPLES = tl.constexpr(128)  # in a block


def kernel(function: Callable[..., None]) -> Any:
    sizes = [name for name, kind in function.__annotations__.items() if kind is tl.int32]
    return triton.jit(function, do_not_specialize=sizes)


def launch(function: Any, grid: tuple[int, ...], first: Any, *others: Any) -> None:
    """Kernels index without strides, so every tensor must be contiguous."""
    device = (first[0] if isinstance(first, tuple) else first).device
    with th.cuda.device(device):  # Triton launches on the current card, wherever the tensors are.
        function[grid](first, *others, enable_fp_fusion=False)


def parts(count: int, size: Any) -> int:
    """How many tiles of a constant size cover ``count``."""
    return -(-count // size.value)


@triton.jit
def pick(tensors: tl.tuple, index: tl.tensor) -> Any:
    """``tensors[index]``, for an index that is not a constant."""
    chosen = tensors[0]
    for position in tl.static_range(1, len(tensors)):
        if index == position:
            chosen = tensors[position]
    return chosen


@triton.jit
def tile(blocks: tl.tensor, ROWS: tl.constexpr) -> Any:
    """This program's rows as a column and its samples as a row, and the length of a whole row."""
    rows = tl.program_id(0) // blocks * ROWS + tl.arange(0, ROWS)[:, None]
    samples = tl.program_id(0) % blocks * SAMPLES + tl.arange(0, SAMPLES)[None, :]
    return rows, samples, blocks.to(tl.int64) * SAMPLES
