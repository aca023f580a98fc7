"""An ONNX file, run by ONNX Runtime."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hw_export.sources.models.observations import parts_of
from sb3_dwc.distillation.teachers.adapter import Adapter, one_by_one

_TYPES = {"float": "float32", "double": "float64"}


def _zeros(tensor: Any) -> np.ndarray:
    """For a batch of one. A sequence is one step long."""
    name = tensor.type.removeprefix("tensor(").removesuffix(")")
    return np.zeros([own if isinstance(own, int) else 1 for own in tensor.shape], _TYPES.get(name, name))


def _session(path: Path) -> Any:
    try:
        import onnxruntime
    except ImportError:
        raise ValueError(f'{path} needs ONNX Runtime. Install it with: pip install "sb3-dwc[onnx]"') from None
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1  # Its threads would not survive a fork.
    options.log_severity_level = 4
    try:
        return onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    except Exception as error:  # Its exceptions have no common base.
        reason = " ".join(str(error).split()).rstrip(".")
        raise ValueError(f"ONNX Runtime cannot open {path} ({reason:.300}). Export the model again.") from None


def open_onnx(path: Path, env: Any) -> Adapter:
    """The first output is the action. Inputs beside the observation are a state, or say that an episode starts.

    A state starts at 0, and comes back as an output of its shape. Of several such outputs, the last ones count.
    """
    session, sensors = _session(path), {}
    blank = {tensor.name: _zeros(tensor) for tensor in session.get_inputs()}
    for key, part in parts_of(env.observation_space).items():
        fitting = [name for name, own in blank.items() if key in (None, name) and own.size == math.prod(part.shape)]
        if not fitting:
            shapes = {tensor.name: tensor.shape for tensor in session.get_inputs()}
            raise ValueError(
                f"{path} has the inputs {shapes}, and none takes {'an observation' if key is None else repr(key)} of "
                f"shape {part.shape}. Use the environment that it was made for, and export it for a batch of one."
            )
        sensors[key] = next((name for name in fitting if name.lower().startswith("obs")), fitting[0])
    flags = [name for name in blank if "start" in name.lower() and name not in sensors.values()]
    outputs, carried = [_zeros(tensor).shape for tensor in session.get_outputs()], dict[str, int]()
    for name in reversed([name for name in blank if name not in (*sensors.values(), *flags)]):
        free = [i for i, shape in enumerate(outputs) if i and shape == blank[name].shape and i not in carried.values()]
        if not free:
            raise ValueError(
                f"The input {name!r} of {path} is neither the observation nor a state, which an output of the same "
                "shape would give back. Export the model without it."
            )
        carried[name] = free[-1]

    def step(observation: Any, state: Any, start: bool) -> tuple[Any, Any]:
        given = {sensors[key]: part for key, part in parts_of(observation).items()} | dict.fromkeys(flags, start)
        given = {name: np.reshape(own, blank[name].shape).astype(blank[name].dtype) for name, own in given.items()}
        results = session.run(None, blank | given | (state if state and not start else {}))
        return results[0], {name: results[place] for name, place in carried.items()} or None

    return Adapter("an ONNX model", [one_by_one(step)], env)
