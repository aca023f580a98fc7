"""The process that takes one run to its result, on this machine or on a cluster's node."""

import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from hw_export.console.signals import handling
from zoo_plugins.sweep import checkpoints
from zoo_plugins.sweep.folder import RunFolder
from zoo_plugins.sweep.scoring import score
from zoo_plugins.sweep.training import Paused, train

# SIGUSR2 is Slurm's warning, through submitit, that time is nearly up.
_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGUSR2") if hasattr(signal, name)
]


def work(path: Path, scoring: dict[str, Any], device: str) -> list[int]:
    """Train and score whatever is left of the run. Return the signals that stopped it early, if any did.

    :param scoring: That of the sweep which asks, since another that shares the folder may have rewritten run.json.
    """
    run, stopper = RunFolder(path), _Stopper()
    with run.lock(), _output_to(path / "log.txt"), handling(_STOP_SIGNALS, stopper.handle):
        try:
            torch.set_num_threads(1)
            run.set_error(None)
            if run.read("trained") is None:
                train(run, stopper.requested, device)
            stopper.from_now_at_once()  # Scoring has nothing to save.
            checkpoints.remove(path)
            if run.result(spec := replace(run.spec, scoring=scoring)) is None:
                score(run, spec)
        except Paused:
            return stopper.signals
        except Exception as error:
            traceback.print_exc()
            run.set_error(f"{type(error).__name__}: {error}")
    return []


class _Stopper:
    """Turns a signal into a request, so that training can save a checkpoint first."""

    def __init__(self) -> None:
        self.requested = threading.Event()
        self.signals: list[int] = []
        self._at_once = False

    def from_now_at_once(self) -> None:
        self._at_once = True
        if self.signals:
            self._at_once = False
            raise Paused

    def handle(self, number: int, frame: Any) -> None:
        self.signals.append(number)
        self.requested.set()
        if self._at_once:
            self._at_once = False
            raise Paused


@contextmanager
def _output_to(path: Path) -> Iterator[None]:
    """Append all output to a file, that of C libraries included."""
    sys.stdout.flush()
    sys.stderr.flush()
    with open(path, "a", buffering=1, encoding="utf-8") as log, ExitStack() as undo:
        undo.enter_context(redirect_stdout(log))
        undo.enter_context(redirect_stderr(log))
        for number in (1, 2):
            undo.callback(os.close, saved := os.dup(number))
            undo.callback(os.dup2, saved, number)
            os.dup2(log.fileno(), number)
        yield
