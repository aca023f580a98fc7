"""Running a sweep on this machine, each run in a process of its own."""

import multiprocessing
import os
import signal
import sys
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from zoo_plugins.evaluation.processes import exit_with_parent
from zoo_plugins.sweep.board import Board
from zoo_plugins.sweep.folder import RunSpec, SweepFolder
from zoo_plugins.sweep.worker import work


def run_locally(folder: SweepFolder, specs: list[RunSpec], jobs: int, board: Board) -> None:
    # A fork has torch loaded already, and keeps every run on the code that the sweep was started with.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    waiting = list(specs)
    running: dict[BaseProcess, RunSpec] = {}
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        while waiting or running:
            for spec in list(waiting):
                if len(running) >= jobs:
                    break
                # A busy run belongs to another sweep in the same folder, or to one that was just killed.
                if not folder.run(spec).is_busy():
                    arguments = (folder.run(spec).path, spec.scoring, os.getpid())
                    process = context.Process(target=_child, args=arguments)  # type: ignore[attr-defined]
                    process.start()
                    running[process] = spec
                    waiting.remove(spec)
            wait([process.sentinel for process in running], timeout=0.5)
            for process in [process for process in running if process.exitcode is not None]:
                spec = running.pop(process)
                board.finish(spec, _cause(process.exitcode or 0))
            board.update(list(running.values()))
    except KeyboardInterrupt:
        board.say("Saving checkpoints. The same command resumes from them.")
        for process in running:
            process.terminate()
        for process in running:
            process.join()
        raise
    finally:
        signal.signal(signal.SIGTERM, before)
        for process in running:
            process.kill()


def _child(path: Path, scoring: dict[str, Any], parent: int) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    exit_with_parent(parent)
    work(path, scoring)


def _cause(code: int) -> str:
    """What to say of a process that left neither a result nor an error."""
    if code < 0:
        hint = ", perhaps for lack of memory" if code == -9 else ""
        return f"Its process was killed by signal {-code} ({signal.strsignal(-code)}){hint}."
    return f"Its process exited with status {code}." if code else "It was stopped from outside, and saved a checkpoint."
