"""Asking a slow teacher in several processes at once."""

import math
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch as th

from sb3_dwc.distillation.teachers.adapter import Adapter, rows_of, size_of

_SLOW = 0.003  # seconds for a batch; below that, the pipes would take most of the gain
_TRIES = 3


@contextmanager
def in_parallel(teacher: Any, env: Any) -> Iterator[Any]:
    """Yield a teacher that answers sooner, if this one is slow. It takes a fork, since a solver cannot be pickled."""
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    workers = _workers(teacher, env) if isinstance(teacher, Adapter) and env.num_envs > 1 and can_fork else 1
    if workers == 1:
        yield teacher
        return
    crew = Crew(teacher)
    try:
        for _ in range(workers):
            crew.hire()
        yield crew
    finally:
        for process in crew.processes:
            process.kill()
            process.join()


def _workers(teacher: Adapter, env: Any) -> int:
    observation, times = env.reset(), []
    for _ in range(_TRIES):
        start, used = time.perf_counter(), time.process_time()
        teacher.predict(observation)
        times.append((time.perf_counter() - start, time.process_time() - used))
        if times[-1][0] < _SLOW:
            return 1
    elapsed, busy = min(times)  # One that mostly waits needs no core of its own.
    return min(math.ceil(len(os.sched_getaffinity(0)) * max(elapsed // max(busy, 1e-6), 1)), env.num_envs)


class Crew(Adapter):
    """Each process answers for some of the environments and keeps their state, so all episodes start together."""

    def __init__(self, teacher: Adapter) -> None:
        super().__init__(teacher.kind, [], teacher, teacher.cost, teacher.keeps)
        self._teacher, self._pipes, self.processes = teacher, list[Any](), list[Any]()

    def hire(self) -> None:
        ours, theirs = multiprocessing.Pipe()
        self._pipes.append(ours)
        process = multiprocessing.get_context("fork").Process(target=self._work, args=(theirs,), daemon=True)
        process.start()
        self.processes.append(process)
        theirs.close()

    def _work(self, pipe: Any) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        th.set_num_threads(1)  # OpenMP's threads do not survive a fork.
        for other in self._pipes:  # so that this process ends when its parent is killed
            other.close()
        teacher, state = self._teacher, None
        with suppress(EOFError, OSError):
            while True:
                request, observation, more = pipe.recv()
                try:
                    if request == "costs":
                        answer: Any = teacher.costs(observation, more)
                    else:
                        answer, state = teacher.predict(observation, state if request == "go on" else None, more)
                except ValueError as error:
                    answer = error
                pipe.send((answer, teacher.error, teacher.has_state))

    def _share(self, request: str, observation: Any, more: np.ndarray) -> np.ndarray:
        shares = np.array_split(np.arange(size_of(observation)), len(self._pipes))
        asked = [(pipe, rows) for pipe, rows in zip(self._pipes, shares, strict=True) if len(rows)]
        try:
            for pipe, rows in asked:
                pipe.send((request, rows_of(observation, rows), more[rows]))
            answers, errors, states = zip(*(pipe.recv() for pipe, _ in asked), strict=True)
        except (EOFError, OSError):
            raise ValueError("A process that asked the teacher has died. Run with --workers 1 to see why.") from None
        if refusal := next((answer for answer in answers if isinstance(answer, ValueError)), None):
            raise refusal
        self.error, self.has_state = max(errors), any(states)
        return np.concatenate(answers)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        return self._share("go on" if state else "start", observation, episode_start), True

    def costs(self, observation: Any, actions: np.ndarray) -> np.ndarray:
        return self._share("costs", observation, actions)
