"""Running a sweep on this machine, each run in a process of its own."""

import _thread
import os
import signal
import threading
import time
from contextlib import suppress
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from hw_export.console.forks import process_context
from hw_export.console.processes import available_cores, exit_with_parent
from hw_export.console.signals import handling
from zoo_plugins.sweep.board import Board
from zoo_plugins.sweep.folder import RunSpec, SweepFolder
from zoo_plugins.sweep.worker import work


def run_locally(folder: SweepFolder, specs: list[RunSpec], jobs: int | None, device: str, board: Board) -> None:
    context = process_context(trains=True, on_card=device == "cuda")
    # Not a signal, which on Windows kills at once; nor an Event, whose lock a killed worker could take with it.
    stop = context.RawValue("b", 0)
    waiting, jobs = list(specs), jobs or (available_cores() if device == "cpu" else 1)
    running: dict[BaseProcess, RunSpec] = {}
    with handling([getattr(signal, "SIGBREAK", signal.SIGTERM)], signal.default_int_handler):
        try:
            while waiting or running:
                for spec in list(waiting):
                    if len(running) >= jobs:
                        break
                    # A busy run belongs to another sweep in the same folder, or to one that was just killed.
                    if not folder.run(spec).is_busy():
                        arguments = (folder.run(spec).path, spec.scoring, device, os.getpid(), stop)
                        process = context.Process(target=_child, args=arguments)
                        process.start()
                        running[process] = spec
                        waiting.remove(spec)
                wait([process.sentinel for process in running], timeout=0.5)
                for process in [process for process in running if process.exitcode is not None]:
                    board.finish(running.pop(process), _cause(process.exitcode or 0))
                board.update(list(running.values()))
        except BaseException:
            stop.value = 1
            with suppress(OSError):
                board.say("Saving checkpoints. The same command resumes from them. Ctrl-C again stops at once.")
            for process in running:
                while process.is_alive():
                    process.join(0.5)  # On Windows, Ctrl-C cannot end a wait.
            raise
        finally:
            for process in running:
                process.kill()


def _child(path: Path, scoring: dict[str, Any], device: str, parent: int, stop: Any) -> None:
    def watch() -> None:
        while not stop.value:
            time.sleep(0.1)
        _thread.interrupt_main()  # This calls the handler of SIGINT, on every system.

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(0))  # Before `work` and after it, there is nothing to save.
    exit_with_parent(parent)
    threading.Thread(target=watch, daemon=True).start()
    work(path, scoring, device)


def _cause(code: int) -> str:
    """What to say of a process that left neither a result nor an error."""
    if code < 0:
        hint = ", perhaps for lack of memory" if code == -9 else ""
        return f"Its process was killed by signal {-code} ({signal.strsignal(-code)}){hint}."
    return f"Its process exited with status {code}." if code else "It was stopped from outside, and lost nothing."
