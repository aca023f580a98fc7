"""Running a sweep on a Slurm cluster through submitit, one array task per run."""

import getpass
import importlib.util
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path
from typing import Any

from zoo_plugins.sweep.board import Board
from zoo_plugins.sweep.folder import RunSpec, SweepFolder
from zoo_plugins.sweep.study import Study, suggest
from zoo_plugins.sweep.worker import work

_DEFAULTS = {"time": 24 * 60, "cpus_per_task": 1, "mem": "8G", "stderr_to_stdout": True}
_KEYS = (
    *("partition", "time", "mem", "cpus_per_task", "account", "qos", "constraint", "exclude", "nodelist"),
    *("array_parallelism", "signal_delay_s", "setup", "additional_parameters"),
)
_LARGEST_ARRAY = 1000  # Slurm's default MaxArraySize is 1001.
_REQUEUES = 100
_JOB_NAME = "sb3-dwc"
_POLL_SECONDS = 10.0


def slurm_parameters(study: Study) -> dict[str, Any]:
    """Check the study's ``slurm`` section, and return it as submitit takes it."""
    parameters = {**_DEFAULTS, **study.slurm}
    place = study.place("slurm")
    for key in study.slurm:
        if key not in _KEYS:
            raise ValueError(f"{place}: {key} is not a Slurm setting here. {suggest(key, _KEYS)}")
    for key in ("time", "cpus_per_task", "array_parallelism", "signal_delay_s"):
        if not isinstance(value := parameters.get(key, 1), int) or value < 1:
            raise ValueError(f"{place}: {key} is {value!r}. Give a whole number{' of minutes' * (key == 'time')}.")
    if not isinstance(parameters["mem"], str):
        raise ValueError(f"{place}: mem is {parameters['mem']!r}. Give its unit too, as in 8G.")
    if not isinstance(parameters.get("additional_parameters", {}), dict):
        raise ValueError(f"{place}: additional_parameters must be a mapping of sbatch options.")
    if isinstance(parameters.get("setup"), str):
        parameters["setup"] = [parameters["setup"]]
    return parameters


def require_slurm() -> None:
    if importlib.util.find_spec("submitit") is None:
        raise ValueError("--slurm needs submitit. Install it with `pip install submitit`.")
    if missing := [tool for tool in ("sbatch", "srun", "squeue") if shutil.which(tool) is None]:
        raise ValueError(f"{missing[0]} is not on the PATH. Run this on the cluster's login node, or without --slurm.")


class _Job:
    def __call__(self, path: Path, scoring: dict[str, Any], device: str) -> None:
        if signal.SIGUSR2 in work(path, scoring, device):
            os.kill(os.getpid(), signal.SIGUSR2)  # The checkpoint is saved: now let submitit requeue the job.

    def checkpoint(self, *arguments: Any) -> Any:
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, *arguments)


def run_on_slurm(folder: SweepFolder, specs: list[RunSpec], study: Study, device: str, board: Board) -> None:
    """Submit the runs that have no job in the queue, and watch them all. Jobs outlive this process."""
    queue = _queue()
    if queue is None:
        raise OSError("squeue fails, so jobs that are still running cannot be told from lost ones. Try again later.")
    jobs = {spec.name: (folder.run(spec).read("job") or {}).get("id", "") for spec in specs}
    fresh = [spec for spec in specs if jobs[spec.name] not in queue]
    board.say(f"Submitting {len(fresh)} jobs; {len(specs) - len(fresh)} are in the queue already.")
    for start in range(0, len(fresh), _LARGEST_ARRAY):
        jobs.update(_submit(folder, fresh[start : start + _LARGEST_ARRAY], study, device))
    waiting = list(specs)
    try:
        while waiting:
            time.sleep(_POLL_SECONDS)
            if (queue := _queue()) is None:
                continue
            for spec in [spec for spec in waiting if jobs[spec.name] not in queue]:
                waiting.remove(spec)
                board.finish(
                    spec, f"Slurm job {jobs[spec.name]} ended early; its output is in {folder.path / 'slurm'}."
                )
            board.update([spec for spec in waiting if queue[jobs[spec.name]] == "RUNNING"])
    except KeyboardInterrupt:
        arrays = " ".join(sorted({jobs[spec.name].partition("_")[0] for spec in waiting}))
        board.say(f"The jobs go on. The same command watches them again, and `scancel {arrays}` stops them.")
        raise


def _submit(folder: SweepFolder, specs: list[RunSpec], study: Study, device: str) -> dict[str, str]:
    from submitit import SlurmExecutor
    from submitit.core.utils import FailedJobError, FailedSubmissionError

    executor = SlurmExecutor(folder.path / "slurm", max_num_timeout=_REQUEUES)
    executor.update_parameters(job_name=_JOB_NAME, **slurm_parameters(study))
    if device == "cuda":
        executor.update_parameters(gres="gpu:1")
    for spec in specs:
        folder.run(spec).set_error(None)
    try:
        # If this process dies before it records the ids, the runs get second jobs, which find nothing left to do.
        paths = [folder.run(spec).path.resolve() for spec in specs]
        submitted = executor.map_array(_Job(), paths, [spec.scoring for spec in specs], [device] * len(specs))
    except (FailedJobError, FailedSubmissionError) as error:
        raise ValueError(f"{study.place('slurm')}: Slurm refused the jobs: {error}") from None
    for spec, job in zip(specs, submitted, strict=True):
        folder.run(spec).write("job", {"id": job.job_id})
    return {spec.name: job.job_id for spec, job in zip(specs, submitted, strict=True)}


def _queue() -> dict[str, str] | None:
    """The state of each unfinished job, or None if Slurm does not answer. submitit's own needs accounting."""
    command = ["squeue", "--noheader", "--all", "--array", f"--user={getpass.getuser()}", f"--name={_JOB_NAME}"]
    answer = subprocess.run([*command, "--format=%i %T"], capture_output=True, text=True)
    if answer.returncode:
        return None
    return {job: state for job, _, state in (line.strip().partition(" ") for line in answer.stdout.splitlines())}
