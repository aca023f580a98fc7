"""Sharing work between the cores of one machine."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import cloudpickle
import psutil

from hw_export.console.descendants import end_with_descendants
from hw_export.console.forks import process_context

Job = TypeVar("Job")
Result = TypeVar("Result")

_work: Callable[[Any], Any]


def available_cores() -> int:
    """The cores that this process may use, which a scheduler or `taskset` can limit."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def exit_with_parent(parent: int) -> None:
    """End this process if its parent is killed, so that no orphan goes on working."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def map_unordered(work: Callable[[Job], Result], jobs: Sequence[Job], workers: int) -> Iterator[tuple[Job, Result]]:
    """Yield each job with its result as it finishes. torch, if it is loaded, runs on one thread."""
    workers = 1 if multiprocessing.current_process().daemon else min(workers, len(jobs))
    with one_torch_thread():
        if workers <= 1:
            yield from ((job, work(job)) for job in jobs)
            return
        with worker_pool(work, workers) as submit:
            futures = {submit(job): job for job in jobs}
            try:
                yield from ((futures[future], future.result()) for future in as_completed(futures))
            except BrokenProcessPool as error:
                raise OSError("A worker process died. Run with one worker (--workers 1) to see why.") from error


@contextmanager
def worker_pool(
    work: Callable[[Job], Result], workers: int, trains: bool = False
) -> Iterator[Callable[[Job], Future[Result]]]:
    """Yield what hands a job to one of some processes. An exception ends them at once."""
    context = process_context(trains)
    start = (work if context.get_start_method() == "fork" else cloudpickle.dumps(work), os.getpid())
    pool = ProcessPoolExecutor(workers, context, _start_worker, start)
    try:
        yield lambda job: pool.submit(_run, job)
    except BaseException:
        end_with_descendants(*pool._processes)  # Otherwise Ctrl-C waits for the jobs under way.
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(work: Any, parent: int) -> None:
    global _work
    gc.freeze()  # Or else a collection in a fork copies all that the parent had loaded, and frees what is on its card.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    exit_with_parent(parent)
    _work = cloudpickle.loads(work) if isinstance(work, bytes) else work


def _run(job: Any) -> Any:
    with one_torch_thread():
        return _work(job)


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Sums depend on the thread count, and OpenMP's threads do not survive a fork."""
    with ExitStack() as undo:
        if torch := sys.modules.get("torch"):
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        yield
