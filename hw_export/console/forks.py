"""How a process starts. A fork starts at once, and keeps the loaded code and the caller's own environments."""

import multiprocessing
import os
import sys
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType
from typing import Any

import cloudpickle

START_METHOD = "fork" if sys.platform == "linux" else "spawn"


def process_context(trains: bool = False, on_card: bool = False) -> Any:
    """A card does not work in a fork. Beside a card, nor does any backward pass once the parent has made one."""
    beside_card = trains and "torch" in sys.modules and sys.modules["torch"].version.cuda
    if START_METHOD == "fork" and (on_card or (beside_card and not _fork_trains())):
        return _FreshContext()
    return multiprocessing.get_context(START_METHOD)


def _fork_trains() -> bool:
    trial = multiprocessing.get_context("fork").Process(target=_train_once)
    trial.start()
    trial.join()
    return trial.exitcode == 0


def _train_once() -> None:
    import torch

    try:
        weight = torch.ones((), requires_grad=True)
        weight.square().backward()
        torch.optim.Adam([weight]).step()
    except RuntimeError:
        os._exit(1)


class _Fresh(SpawnProcess):
    """It stands in for a fork, so it knows the caller's environments and does not run the caller's script again."""

    def start(self) -> None:
        import gymnasium

        self._environments, script = cloudpickle.dumps(gymnasium.registry), sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            super().start()
        finally:
            sys.modules["__main__"] = script

    def run(self) -> None:
        import gymnasium

        gymnasium.registry.update(cloudpickle.loads(self._environments))
        super().run()


class _FreshContext(SpawnContext):
    Process = _Fresh
