"""Reading the controller out of an SB3 zip, with no environment and without running any pickle in it."""

import base64
import io
import json
import os
import pickle
import pickletools
import zipfile
import zlib
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_dwc.controller import Controller

_DESCRIPTION = "controller._extra_state"
_MAX_REPEATS = 10  # of a stored number, by views of it
_Path = str | os.PathLike[str]


def _read_members(path: _Path) -> tuple[bytes, bytes]:
    """Return the weights, and the JSON of the model's attributes."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [archive.getinfo("policy.pth"), *(i for i in archive.infolist() if i.filename == "data")][:2]
            # With a size, since a plain read would inflate past a false header.
            weights, *data = (archive.open(member).read(member.file_size) for member in members)
    except FileNotFoundError:
        raise ValueError(f"{path} does not exist: give the zip that model.save() wrote.") from None
    except KeyError:
        raise ValueError(f"{path} has no policy.pth: give the zip that model.save() wrote.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        raise ValueError(f"{path} is truncated, damaged or not a zip: copy or save the model again.") from None
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    return weights, b"".join(data)


def _controller_state(path: _Path, weights: bytes) -> dict[str, th.Tensor]:
    try:
        loaded = th.load(io.BytesIO(weights), map_location="cpu", weights_only=True)
        # torch.compile puts its wrapper's name into the keys, at whatever depth it was applied.
        state = {name.replace("_orig_mod.", ""): tensor for name, tensor in loaded.items()}
        described = (name for name in state if f".{name}".endswith(f".{_DESCRIPTION}") and "_target" not in name)
        prefix = next(described, "").removesuffix("_extra_state")
        state = {name.removeprefix(prefix): t for name, t in state.items() if prefix and name.startswith(prefix)}
        if sum(tensor.nbytes for tensor in state.values()) > _MAX_REPEATS * len(weights):
            raise ValueError
    except (pickle.UnpicklingError, RuntimeError, EOFError, ValueError, TypeError, LookupError, AttributeError):
        raise ValueError(f"The weights in {path} are damaged or are not plain tensors: save the model again.") from None
    if not state:
        raise ValueError(f'{path} is not a DWC model: train with "DWCPolicy", or convert it with `sb3-dwc distill`.')
    if other := {t.dtype for t in state.values() if t.is_floating_point()} - {th.float32}:
        raise ValueError(
            f"{path} holds {other.pop()} weights, whose rounding the circuit would not share: call "
            "model.policy.float(), check the policy, and save it again."
        )
    return state


def _has_other_bounds(data: Any, space: spaces.Space) -> bool:
    """Whether the zip's own action space, which a loaded model acts in, lacks the bytes of ``space``'s bounds."""
    with suppress(LookupError, TypeError, ValueError):
        operations = islice(pickletools.genops(base64.b64decode(data["action_space"][":serialized:"])), 10_000)
        stored = {bytes(argument) for _, argument, _ in operations if isinstance(argument, bytes | bytearray)}
        bounds = (space.low, space.high) if isinstance(space, spaces.Box) else ()
        return bool(stored) and any(stored.isdisjoint((bound.tobytes("C"), bound.tobytes("F"))) for bound in bounds)
    return False


def _read(path: _Path) -> Controller:
    weights, text = _read_members(path)
    state, data = _controller_state(path, weights), None
    try:
        controller = Controller.from_state_dict(state)
    except ValueError as error:
        raise ValueError(f"Cannot load {path}: {error}") from None
    except (RuntimeError, LookupError, TypeError, AttributeError, ArithmeticError, AssertionError):
        raise ValueError(f"The controller in {path} is incomplete or damaged: save the model again.") from None
    tensors = controller.state_dict() | {
        "the statistics": th.from_numpy(np.stack([controller.normalizer.mean, controller.normalizer.var])),
        "the head's scale": controller.head.log_alpha.exp(),
    }
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{path} has NaN or infinity in {name}: training diverged, so use an earlier checkpoint.")
    with suppress(ValueError, RecursionError):
        data = json.loads(text)
    if _has_other_bounds(data, controller.action_space):
        raise ValueError(
            f"The model and the policy in {path} have different action spaces, so it acts otherwise once loaded: set "
            "model.action_space and model.policy.action_space to the same space, and save it again."
        )
    return controller


def read_controller(path: _Path) -> Controller:
    """Return the controller of a saved model, or raise a one-line ``ValueError`` that says why not.

    It reads a zip of any size. ``hw_export.load_circuit`` checks the size first.
    """
    try:
        return _read(path)
    except MemoryError:
        raise ValueError(f"{path} does not fit in the memory that is free: it is damaged, or needs more.") from None
