"""A CUDA card on the CPU, as strict as a real one.

Its tensors are CPU tensors whose memory is marked, and which say that they are on ``cuda:0``. It refuses to mix them
with the host's, notes each wait, rounds exp, tanh and quotients its own way, and hands out dirty memory. Triton's
interpreter runs its kernels, within their tensors' bounds. Its graphs record operations and replay them on the same
memory, with none of the Python that made them.
"""

import contextlib
import functools
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch as th
import triton.language as tl
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_map_only
from triton.language import core
from triton.runtime import interpreter
from triton.runtime.jit import JITFunction

from sb3_dwc import arrays, lut_layer
from sb3_dwc.gpu.trial import trust_floats

CARD, HOST, EITHER = "card", "host", "either"  # Torch's C++ makes some tensors for the device that it sees, the CPU.
DEVICE = th.device("cuda", 0)
aten, _empty = th.ops.aten, th.empty
_FACTORIES = (
    "tensor",
    "as_tensor",
    "zeros",
    "ones",
    "empty",
    "full",
    "arange",
    "eye",
    "rand",
    "randn",
    "randint",
    "randperm",
)
_WAITING = {aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal, aten.allclose, aten._unique2}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_EMPTY = {aten.empty, aten.new_empty, aten.empty_like}
# Which of their arguments are the pointers and the mask.
_ACCESSES = {"create_masked_load": (0, 1), "create_masked_store": (0, 2), "create_atomic_rmw": (1, 3)}
_NUDGED = {aten.exp, aten.tanh, aten.tanh_}


def place(tensor):
    return getattr(tensor.untyped_storage(), "place", HOST)


def put(tensor, where):
    tensor.untyped_storage().place = where
    return tensor


def tensors_in(things):
    for thing in things:
        if isinstance(thing, th.Tensor):
            yield thing
        elif isinstance(thing, list | tuple):
            yield from tensors_in(thing)


def is_card(device):
    return device is not None and th.device(device).type == "cuda"


class Pointer:
    """What a graph keeps of a tensor: where it lies, and no claim to that memory."""

    def __init__(self, tensor):
        self.storage, self.dtype = weakref.ref(tensor.untyped_storage()), tensor.dtype
        self.layout = tensor.storage_offset(), tensor.shape, tensor.stride()

    def tensor(self):
        assert self.storage() is not None, "A graph uses memory that has been freed."
        return _empty(0, dtype=self.dtype).set_(self.storage(), *self.layout)


def resolved(things):
    if isinstance(things, list | tuple):
        return type(things)(map(resolved, things))
    return things.tensor() if isinstance(things, Pointer) else things


class Graph:
    def __init__(self, card):
        self.card, self.steps = card, []

    def record(self, function, args, kwargs, outputs=()):
        def keep(tensor):  # A number on the host goes into a launch by value.
            return tensor.clone() if place(tensor) == HOST else Pointer(tensor)

        self.steps.append((function, *tree_map_only(th.Tensor, keep, (args, kwargs)), [o.detach() for o in outputs]))

    def replay(self):
        self.card.replays += 1
        with _disable_current_modes():
            for function, args, kwargs, outputs in self.steps:
                results = function(*resolved(args), **dict(zip(kwargs, map(resolved, kwargs.values()), strict=True)))
                for output, result in zip(outputs, tensors_in([results]), strict=False):
                    output.copy_(result)


class SimulatedCard(TorchDispatchMode):
    """``waits`` has the line that caused each wait, ``launches`` each kernel's name, and ``graphs`` each capture."""

    def __init__(self):
        super().__init__()
        self.waits, self.launches, self.graphs, self.replays = [], [], [], 0
        self._capture, self._bounds, self._strict = None, [], False

    def wait(self):
        assert self._capture is None and not self._strict, "This must not wait for the card."
        frame = sys._getframe(1)
        while frame.f_code.co_filename == __file__ or "torch" in Path(frame.f_code.co_filename).parts:
            frame = frame.f_back
        self.waits.append(f"{frame.f_code.co_filename}:{frame.f_lineno}")

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, kind = kwargs or {}, function.overloadpacket
        given = list(tensors_in([args, list(kwargs.values())]))
        places = [place(tensor) for tensor in given]
        if kind is aten.set_ or (CARD not in places and given):
            result = function(*args, **kwargs)
            if HOST not in places and kind is not aten.set_:
                self._mark(result, EITHER)
            return result
        if given:
            self._check(function, args, given, places)
        if function.is_view:
            return function(*args, **kwargs)
        run = functools.partial(_on_card, function) if given else function
        if self._capture and function._schema.is_mutable:
            self._capture.record(run, args, kwargs)
            return kwargs.get("out", args[0])
        result = run(*args, **kwargs)
        if kind in _EMPTY and given:
            result.fill_(th.nan if result.is_floating_point() else 99)
        self._mark(result, CARD if given else EITHER)
        if self._capture:
            assert th.Tag.nondeterministic_seeded not in function.tags, "This card cannot capture random numbers."
            self._capture.record(run, args, kwargs, list(tensors_in([result])))
        return result

    @staticmethod
    def _mark(result, where):
        for tensor in tensors_in([result]):
            if getattr(tensor.untyped_storage(), "place", EITHER) == EITHER:
                put(tensor, where)

    def _check(self, function, args, given, places):
        kind = function.overloadpacket
        if kind is aten.copy_:
            if HOST in places and not (args[2:] == (True,) and hasattr(args[1].untyped_storage(), "pinned")):
                self.wait()
            assert not (HOST in places and self._capture), "A graph would read or write the host's memory."
            put(args[0], places[0] if places[0] == HOST else CARD)
            return
        if kind in _INDEXING:
            assert places[0] != HOST, f"{function} indexes a tensor on the host with one on the card."
            if any(place(index) == HOST or index.dtype == th.bool for index in tensors_in(args[1])):
                self.wait()
            return
        if kind in _WAITING or (kind is aten.where and HOST in places):
            self.wait()
        for tensor, where in zip(given, places, strict=True):
            is_number = tensor.ndim == 0 and not (function._schema.is_mutable and tensor is given[0])
            assert where != HOST or is_number, f"{function} mixes tensors of the card and of the host."

    def launch(self, kernel, *args, grid, **_):
        given = list(tensors_in(args))
        assert all(place(tensor) == CARD and tensor.is_contiguous() for tensor in given)
        self.launches.append(kernel.__name__)
        with _disable_current_modes():
            if self._capture:
                self._capture.record(self._interpret, (kernel, grid, *args), {})
            else:
                self._interpret(kernel, grid, *args)

    def _interpret(self, kernel, grid, *args):
        self._bounds = [(tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes) for tensor in tensors_in(args)]
        constants = [parameter.is_constexpr for parameter in kernel.params]
        args = [a if constant else interpreter._implicit_cvt(a) for a, constant in zip(args, constants, strict=True)]
        builder, grid = interpreter.interpreter_builder, (*grid, 1, 1)[:3]
        builder.set_grid_dim(*grid)
        with np.errstate(all="ignore"):
            for index in reversed(list(np.ndindex(grid))):  # A card runs its programs in any order.
                builder.set_grid_idx(*index)
                _interpreted(kernel.fn)(*args)

    def _within_bounds(self, access, pointers_at, mask_at):
        def checked(*args):
            used = args[pointers_at].data[args[mask_at].data.astype(bool)]
            if used.size:
                low, high = int(used.min()), int(used.max())
                assert any(start <= low and high < end for start, end in self._bounds), "A kernel leaves its tensor."
            return access(*args)

        return checked

    def _moved(self, tensor, to_card):
        if (place(tensor) == CARD) == to_card:
            return tensor
        self.wait()
        with _disable_current_modes():
            return put(tensor.clone(), CARD if to_card else HOST)

    def _patch_tensors(self, patch):
        base = th._C.TensorBase

        def to(tensor, *args, **kwargs):
            if args and isinstance(args[0], th.Tensor):
                args = args[0].device, args[0].dtype
            copy = kwargs.pop("copy", False)
            device, dtype, _, layout = th._C._nn._parse_to(*args, **kwargs)
            tensor = base.to(tensor, dtype or tensor.dtype, copy=copy, memory_format=layout)
            return tensor if device is None else self._moved(tensor, is_card(device))

        def numpy(tensor, force=False):
            assert force or place(tensor) != CARD, "NumPy cannot read a tensor on the card."
            return base.numpy(tensor.cpu(), force=force)

        def deepcopy(tensor, memo, stock=th.Tensor.__deepcopy__):
            with _disable_current_modes():
                return put(stock(tensor, memo), place(tensor))

        for name, method in {
            "device": property(lambda tensor: DEVICE if place(tensor) == CARD else base.device.__get__(tensor)),
            "is_cuda": property(lambda tensor: place(tensor) == CARD),
            "is_cpu": property(lambda tensor: place(tensor) != CARD),
            "cpu": lambda tensor: self._moved(tensor, False),
            "tolist": lambda tensor: base.tolist(tensor.cpu()),
            "to": to,
            "numpy": numpy,
            "__deepcopy__": deepcopy,
        }.items():
            patch.setattr(th.Tensor, name, method)

    def _factory(self, stock, name):
        def make(*args, device=None, pin_memory=False, **kwargs):
            result = stock(*args, **kwargs)
            if pin_memory:
                assert not self._capture
                result.untyped_storage().pinned = True
            if args and isinstance(args[0], th.Tensor):
                return result if device is None else result.to(device)
            if name in ("tensor", "as_tensor"):
                return self._moved(put(result, HOST), is_card(device))
            return put(result, CARD if is_card(device) else HOST)

        return make

    @contextlib.contextmanager
    def _capturing(self, graph, **_):
        self.wait()
        self._capture = graph
        self.graphs.append(weakref.ref(graph))
        try:
            yield
        finally:
            self._capture = None

    @contextlib.contextmanager
    def installed(self):
        def load(*args, map_location=None, stock=th.load, **kwargs):
            with _disable_current_modes():
                loaded = stock(*args, map_location="cpu", **kwargs)
            return tree_map_only(th.Tensor, lambda tensor: put(tensor, CARD if is_card(map_location) else HOST), loaded)

        with pytest.MonkeyPatch.context() as patch:
            self._patch_tensors(patch)
            for name in _FACTORIES:
                patch.setattr(th, name, self._factory(getattr(th, name), name))
            patch.setattr(th, "load", load)
            patch.setattr(th._C, "_cuda_clearCublasWorkspaces", lambda: None, raising=False)
            for name, stand_in in {
                "is_available": lambda: True,
                "is_current_stream_capturing": lambda: self._capture is not None,
                "synchronize": self.wait,
                "set_sync_debug_mode": lambda mode: setattr(self, "_strict", mode == "error"),
                "device": contextlib.nullcontext,
                "Stream": object,
                "CUDAGraph": lambda: Graph(self),
                "graph": self._capturing,
            }.items():
                patch.setattr(th.cuda, name, stand_in)
            # TRITON_INTERPRET=1 does this anew at each call, which takes longer than our kernels do.
            patch.setattr(JITFunction, "run", lambda kernel, *args, **kwargs: self.launch(kernel, *args, **kwargs))
            patch.setattr(
                JITFunction, "__call__", lambda kernel, *args, **kwargs: _interpreted(kernel.fn)(*args, **kwargs)
            )
            builder = interpreter.interpreter_builder
            for name, positions in _ACCESSES.items():
                patch.setattr(builder, name, self._within_bounds(getattr(builder, name), *positions))
            patch.setattr(builder, "options", interpreter.InterpreterOptions(sanitize_overflow=False))
            patch.setattr(interpreter, "_get_np_dtype", _numpy_type)
            language = interpreter._patch_lang(_sees_the_language)
            _forget()
            try:
                with self:
                    yield self
            finally:
                language.restore()
                _forget()


def _numpy_type(kind, stock=interpreter._get_np_dtype, known={}):  # noqa: B006
    name = kind.scalar.name
    return known[name] if name in known else known.setdefault(name, stock(kind))


def _sees_the_language():
    return tl, core


def _forget():
    for cached in arrays._uploaded, lut_layer._efd_weights, trust_floats:
        cached.cache_clear()


@functools.cache
def _interpreted(function):
    return interpreter.InterpretedFunction(function).rewrite()


def _on_card(function, *args, **kwargs):
    """A card divides by a number through its reciprocal, and its exp and tanh are not the CPU's."""
    if function is aten.div.Tensor and not isinstance(args[1], th.Tensor):
        return args[0] * (1 / args[1])
    result = function(*args, **kwargs)
    if function.overloadpacket in _NUDGED:
        result.copy_(result.nextafter(result * 0))
    return result
