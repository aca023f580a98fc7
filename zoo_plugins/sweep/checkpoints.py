"""Checkpoints that a kill at any moment cannot spoil: each is written under a hidden name and then renamed."""

import os
import pickle
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import ReplayBuffer

MODEL = "model.zip"
_BUFFER_COUNTERS = ("pos", "full", "_current_ep_start")


def latest(run: Path) -> Path | None:
    return max(run.glob("checkpoint-*"), key=steps_of, default=None)


def steps_of(checkpoint: Path) -> int:
    return int(checkpoint.name.partition("-")[2])


def save(run: Path, model: BaseAlgorithm, env_name: str, state: Any) -> None:
    """Store the model, its statistics where the Zoo looks for them, the replay buffer and ``state``."""
    draft, final = run / ".checkpoint", run / f"checkpoint-{model.num_timesteps}"
    if final.exists():
        return
    shutil.rmtree(draft, ignore_errors=True)
    (draft / env_name).mkdir(parents=True)
    model.save(draft / MODEL)
    if (statistics := model.get_vec_normalize_env()) is not None:
        statistics.save(str(draft / env_name / "vecnormalize.pkl"))
    if (buffer := getattr(model, "replay_buffer", None)) is not None:
        _save_buffer(buffer, draft / "transitions.pkl")
    monitors = {path.name: path.stat().st_size for path in run.glob("*.monitor.csv")}
    (draft / "state.pkl").write_bytes(pickle.dumps((state, monitors)))
    for path in filter(Path.is_file, draft.rglob("*")):
        with open(path, "ab") as file:
            os.fsync(file.fileno())
    draft.rename(final)
    remove(run, keep=final)


def remove(run: Path, keep: Path | None = None) -> None:
    for path in [*run.glob("checkpoint-*"), run / ".checkpoint"]:
        if path != keep:
            shutil.rmtree(path, ignore_errors=True)


def rewind(checkpoint: Path) -> Any:
    """Cut the episodes that came after the checkpoint out of the run's monitor files, and return its ``state``."""
    state, monitors = pickle.loads((checkpoint / "state.pkl").read_bytes())
    for name, size in monitors.items():
        if (path := checkpoint.parent / name).exists() and path.stat().st_size > size:
            os.truncate(path, size)
    return state


def restore_buffer(checkpoint: Path, model: BaseAlgorithm) -> None:
    buffer = getattr(model, "replay_buffer", None)
    if buffer is None:
        return
    arrays = _arrays(buffer)
    with open(checkpoint / "transitions.pkl", "rb") as file:
        vars(buffer).update(pickle.load(file))
        for _ in arrays:
            name, rows = pickle.load(file)
            arrays[name][: len(rows)] = rows
    # The environment starts afresh, so the episode under way ends here as if by a time limit.
    if isinstance(buffer, HerReplayBuffer):
        buffer.truncate_last_trajectory()
    elif buffer.handle_timeout_termination and buffer.size():
        unfinished = buffer.dones[buffer.pos - 1] == 0
        buffer.dones[buffer.pos - 1, unfinished] = buffer.timeouts[buffer.pos - 1, unfinished] = 1


def _save_buffer(buffer: ReplayBuffer, path: Path) -> None:
    """Only the filled rows: SB3's own pickle has the empty ones too, which is 6 GB for Humanoid from the first step."""
    rows = buffer.buffer_size if buffer.full else buffer.pos + 1  # optimize_memory_usage writes one row ahead.
    with open(path, "wb") as file:
        pickle.dump({name: getattr(buffer, name) for name in _BUFFER_COUNTERS if hasattr(buffer, name)}, file)
        for name, array in _arrays(buffer).items():
            pickle.dump((name, array[:rows]), file, protocol=5)  # This protocol writes without a copy.


def _arrays(buffer: ReplayBuffer) -> dict[tuple[str, str | None], np.ndarray]:
    return {
        (name, key): part
        for name, value in vars(buffer).items()
        for key, part in (value.items() if isinstance(value, dict) else [(None, value)])
        if isinstance(part, np.ndarray) and part.shape[:2] == (buffer.buffer_size, buffer.n_envs)
    }
