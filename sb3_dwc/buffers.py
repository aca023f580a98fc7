"""Writing arrays into a module's buffers, and keeping its counters on the host."""

from typing import Any, ClassVar

import torch as th

from sb3_dwc.arrays import Array


def assign(module: Any, **arrays: Array) -> None:
    """In place, so that views of the buffers stay true. NumPy does it several times faster than ``copy_``."""
    for name, array in arrays.items():
        buffer = module._buffers[name]
        if buffer.is_cpu and buffer.dtype is not th.bfloat16:
            buffer.numpy()[...] = array
        else:
            buffer.copy_(th.as_tensor(array))


class Counting(th.nn.Module):
    """A module whose buffer ``_counter`` stays on the host, where reading it does not wait for a card."""

    _counter: ClassVar[str]

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        kept = getattr(self, self._counter)
        super()._apply(*args, **kwargs)
        if not getattr(self, self._counter).is_cpu:
            setattr(self, self._counter, kept)
        return self
