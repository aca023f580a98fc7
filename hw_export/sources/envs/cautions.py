"""What happened around the controller in training, which the circuit does not do."""

import numpy as np

from hw_export.circuit import Circuit
from hw_export.sources.models.wrappers import may_matter


def task_cautions(circuit: Circuit) -> list[str]:
    """What a design must add to the circuit, to act as the model did."""
    cautions = []
    if names := recorded_wrappers(circuit):
        cautions.append(
            f"Training ran inside {', '.join(names)}, which the circuit does not contain: its ports are the wrapped "
            "environment's observations and actions, so your design must do what the wrappers did to those. What they "
            "did to rewards does not matter."
        )
    if frames := circuit.metadata.get("frame_stack"):
        padding = "zeros" if frame_padding(circuit) is None else "the mean observation"
        listed = " (frame_padding in circuit.json)" * (padding != "zeros" and "frame_padding" in circuit.metadata)
        cautions.append(
            f"The observation is {frames} stacked frames, oldest first. The circuit has no memory: your design must "
            f"keep them, and fill those from before the start with {padding}{listed}."
        )
    return cautions


def recorded_wrappers(circuit: Circuit) -> list[str]:
    names = circuit.metadata.get("wrappers")
    return may_matter(map(str, names)) if isinstance(names, list) else []  # Older files list harmless ones too.


def frame_padding(circuit: Circuit) -> np.ndarray | None:
    """Each sensor before an episode's first frame, or None for zeros. Behind VecNormalize, zero was the mean."""
    if not (circuit.metadata.get("frame_stack") and circuit.metadata.get("vecnormalize")):
        return None
    values = circuit.metadata.get("frame_padding")
    if not isinstance(values, list) or [type(value) for value in values] != [float] * len(circuit.sensors):
        values = [sensor.mean for sensor in circuit.sensors]  # the nearest that an older file has
    return np.array(values) if any(values) else None
