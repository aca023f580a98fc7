"""Replaying a step as a CUDA graph, which costs the host one launch for all of its kernels."""

import gc
from collections.abc import Callable, Sequence

import numpy as np
import torch as th

from sb3_dwc.gpu.trust import on_trial

ALIGNMENT = 64  # floats. Triton and cuBLAS choose their code by a pointer's alignment.
_EAGER_CALLS = 2  # The first compiles kernels and loads libraries, which a capture must not do.


def aligned_parts(shapes: Sequence[Sequence[int]], device: th.device) -> tuple[th.Tensor, list[th.Tensor]]:
    """Return one tensor of zeros, and a view of it for each shape."""
    sizes = [int(np.prod(shape)) for shape in shapes]
    padded = [size + -size % ALIGNMENT for size in sizes]
    whole = th.zeros(sum(padded), dtype=th.float32, device=device)
    return whole, [part[:n].view(shape) for part, n, shape in zip(whole.split(padded), sizes, shapes, strict=True)]


class Graph:
    """Calls a function of float32 tensors with arrays of fixed shapes. Once captured, it never waits for the card.

    A replay runs none of the function's Python. So each number that may change must come in an array, the function
    may only write in place, and whatever it touches must outlive this object.

    :param state: All that the function writes. The first replay must change it as a plain call does.
    """

    _graph: th.cuda.CUDAGraph

    def __init__(self, shapes: Sequence[Sequence[int]], state: Sequence[th.Tensor]) -> None:
        self._state, self._device, self._calls = state, state[0].device, 0
        self._whole, self._inputs = aligned_parts(shapes, self._device)
        self._places = [slice(part.storage_offset(), part.storage_offset() + part.numel()) for part in self._inputs]

    @th.no_grad()
    def run(self, function: Callable[..., None], *arrays: np.ndarray) -> None:
        """:param function: The same each time. It is not kept, so a dropped model frees its graphs at once."""
        if arrays:  # New pinned memory each time, which torch does not reuse until the card has read it.
            staged = th.empty(len(self._whole), dtype=th.float32, device="cpu", pin_memory=True)
            numbers = staged.numpy()
            for place, array in zip(self._places, arrays, strict=True):
                numbers[place] = array.ravel()
            self._whole.copy_(staged, non_blocking=True)
        if self._calls > _EAGER_CALLS:
            self._graph.replay()
            return
        with th.cuda.device(self._device):
            if self._calls < _EAGER_CALLS:
                function(*self._inputs)
            else:
                with on_trial("The CUDA graph of SAC's step", "fused_update"):
                    self._graph = self._tried(function)
        self._calls += 1

    def _tried(self, function: Callable[..., None]) -> th.cuda.CUDAGraph:
        """Take one step, both by a new graph and by a plain call. The plain call's result stays."""
        before = [tensor.clone() for tensor in self._state]

        def restore() -> None:
            for tensor, kept in zip(self._state, before, strict=True):
                tensor.copy_(kept)

        try:
            graph = _captured(lambda: function(*self._inputs))
            restore()  # Work that escaped the capture has run already.
            graph.replay()
            replayed = [tensor.clone() for tensor in self._state]
        finally:
            restore()
        function(*self._inputs)
        for tensors in zip(before, replayed, self._state, strict=True):
            start, ours, plain = (tensor.double().nan_to_num(1e30, 1e30, 1e30) for tensor in tensors)
            if (ours - plain).norm() > 0.01 * (plain - start).norm() + 1e-6 * plain.norm():
                raise ArithmeticError("its replay differs from a plain step")
        return graph


def _captured(function: Callable[[], None]) -> th.cuda.CUDAGraph:
    graph, collecting = th.cuda.CUDAGraph(), gc.isenabled()
    gc.disable()  # Freeing an old graph would spoil the capture.
    # Graphs on one stream would share cuBLAS's workspace, which the first to go frees. Now each has one in its pool.
    th._C._cuda_clearCublasWorkspaces()
    try:
        with th.cuda.graph(graph, stream=th.cuda.Stream(), capture_error_mode="thread_local"):
            function()
    finally:
        th._C._cuda_clearCublasWorkspaces()
        if collecting:
            gc.enable()
    return graph
