"""Worker processes that hold the copies of the environment, so that one which hangs or crashes can be ended."""

import math
import os
import time
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, wait
from concurrent.futures.process import BrokenProcessPool
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from tqdm import tqdm

from hw_export.console.processes import worker_pool
from sb3_dwc.designing.plant import Plant, Terms

_PATIENCE, _LEAST_PATIENCE = 0.15, 10.0  # with one call of the environment: a share of the time, and seconds


class OutOfTime(Exception):
    """A stage has used up its share of the time."""


class Stuck(ValueError):
    """The environment has hung, or has taken its process down."""


class Clock:
    """Stages end when they stop gaining. The shares of the time by which they must end are only a cap."""

    def __init__(self, seconds: float, bar: tqdm) -> None:
        self.seconds, self._bar = seconds, bar
        self._first = self._start = time.monotonic()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._first

    def at(self, share: float) -> float:
        return self._start + share * self.seconds

    def left(self, share: float) -> float:
        return self.at(share) - time.monotonic()

    def hurry(self, share: float, seconds: float) -> None:
        """Act as if that share were spent, with at most so many seconds to go."""
        if self.left(1) > seconds:
            self.seconds = seconds / (1 - share)
            self._start = time.monotonic() - share * self.seconds

    def show(self, doing: str = "") -> None:
        if doing:
            self._bar.set_postfix_str(doing, refresh=False)
        self._bar.update(min(int(self.elapsed), int(self._bar.total or 0)) - self._bar.n)


class Station:
    """A worker's own. A job is a function of it, with further arguments."""

    def __init__(self, make: Callable[[], gym.Env], folder: Path) -> None:
        self._make, self.folder, self._plants = make, folder, list[Plant]()

    @cached_property
    def _pulse(self) -> Any:
        return np.memmap(self.folder / f"{os.getpid()}.pulse", np.float64, "w+", shape=1).data

    def plants(self, count: int, terms: Terms) -> list[Plant]:
        self._plants += [Plant(self._make, self._pulse) for _ in range(count - len(self._plants))]
        for plant in self._plants:
            plant.terms = terms
        return self._plants[:count]

    def __call__(self, job: tuple[Callable[..., Any], Sequence[Any]]) -> Any:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # Wild controllers overflow plants.
            return job[0](self, *job[1])


class Crew:
    """:param folder: An empty one, for the workers' files."""

    def __init__(self, make: Callable[[], gym.Env], size: int, folder: Path, clock: Clock) -> None:
        self._station, self._size, self._folder, self.clock = Station(make, folder), size, folder, clock
        self._patience = max(_PATIENCE * clock.seconds, _LEAST_PATIENCE)
        self._pool: Generator[Any, None, None] | None = None

    def _hired(self) -> Generator[Any, None, None]:
        with worker_pool(self._station, self._size, trains=True) as submit:
            yield submit

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if self._pool is None:
            self._pool = self._hired()
            self._submit = next(self._pool)
        try:
            return self._submit((function, arguments))
        except BrokenProcessPool:
            raise self._crash() from None

    def results(self, futures: Sequence[Future[Any]]) -> list[Any]:
        while wait(futures, 0.2).not_done:
            self.clock.show()
            entered = [stamp for path in self._folder.glob("*.pulse") for stamp in np.fromfile(path) if stamp]
            waited = time.monotonic() - min(entered, default=math.inf)
            if waited > self._patience or (waited > 1 and self.clock.left(1) < 0):
                raise Stuck(
                    f"A call of the environment has not returned after {waited:.0f} s. If it hangs, mend it. If it is "
                    "that slow, allow more minutes."
                )
            if self.clock.left(1) < 0:
                raise OutOfTime
        self.clock.show()
        try:
            return [future.result() for future in futures]
        except BrokenProcessPool:
            raise self._crash() from None

    @staticmethod
    def _crash() -> Stuck:
        return Stuck("A worker process died, so the environment has crashed or memory has run out. Mend that first.")

    def close(self) -> None:
        """End all workers at once. Another job would start new ones."""
        if self._pool is not None:
            self._pool.close()
            self._pool = None
        for path in self._folder.glob("*.pulse"):
            path.unlink()
