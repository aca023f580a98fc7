"""Reading the controller out of an SB3 zip, with no environment and without running any pickle in it."""

import io
import os
import pickle
import zipfile
import zlib

import numpy as np
import torch as th

from sb3_dwc.controller import Controller

_PREFIXES = ("actor.controller.", "controller.")


def _read_policy_state(path: str | os.PathLike[str]) -> dict[str, th.Tensor]:
    try:
        with zipfile.ZipFile(path) as archive:
            content = archive.read("policy.pth")
    except FileNotFoundError:
        raise ValueError(f"{path} does not exist: give the zip that model.save() wrote.") from None
    except KeyError:
        raise ValueError(f"{path} has no policy.pth: give the zip that model.save() wrote.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError):
        raise ValueError(f"{path} is truncated, damaged or not a zip: copy or save the model again.") from None
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        return dict(th.load(io.BytesIO(content), map_location="cpu", weights_only=True))
    except (pickle.UnpicklingError, RuntimeError, EOFError, ValueError, TypeError, LookupError):
        raise ValueError(f"The weights in {path} are damaged or are not plain tensors: save the model again.") from None


def read_controller(path: str | os.PathLike[str]) -> Controller:
    """Return the controller of a saved model, or raise a one-line ``ValueError`` that says why not."""
    # torch.compile puts its wrapper's name into the keys, at whatever depth it was applied.
    state = {name.replace("_orig_mod.", ""): tensor for name, tensor in _read_policy_state(path).items()}
    prefix = next((prefix for prefix in _PREFIXES if f"{prefix}_extra_state" in state), None)
    if prefix is None:
        raise ValueError(f'{path} is not a DWC model: train with "DWCPolicy", or convert it with `sb3-dwc distill`.')
    try:
        controller = Controller.from_state_dict(
            {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
        )
    except ValueError as error:
        raise ValueError(f"Cannot load {path}: {error}") from None
    except (RuntimeError, LookupError, TypeError, AttributeError):
        raise ValueError(f"The controller in {path} is incomplete or damaged: save the model again.") from None
    tensors = controller.state_dict() | {
        "the statistics": th.from_numpy(np.stack([controller.normalizer.mean, controller.normalizer.var])),
        "the head's scale": controller.head.log_alpha.exp(),
    }
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{path} has NaN or infinity in {name}: training diverged, so use an earlier checkpoint.")
    return controller
