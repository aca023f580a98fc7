"""What happened around the controller in training, which the circuit does not do."""

import numpy as np

from hw_export.circuit import Circuit
from hw_export.errors import ExportError, warn
from hw_export.sources.models.wrappers import may_matter


def check_task(circuit: Circuit, wrapped_ports: bool) -> None:
    """Refuse a circuit that lacks a part of what acted in training, unless the user's design is to add it."""
    if names := recorded_wrappers(circuit):
        fact = (
            f"Training ran inside {', '.join(names)}, which the circuit does not contain: its ports are the wrapped "
            "environment's observations and actions"
        )
        if not wrapped_ports:
            raise ExportError(
                f"{fact}, so it would not act on the plant as the policy did. If your design does what the wrappers "
                "did to those, or they change only rewards, add --wrapped-ports. Otherwise train without them."
            )
        warn(f"{fact}, so your design must do what the wrappers did to those.")
    if frames := circuit.metadata.get("frame_stack"):
        padding = "zeros" if frame_padding(circuit) is None else "the mean observation"
        listed = " (frame_padding in circuit.json)" * (padding != "zeros" and "frame_padding" in circuit.metadata)
        warn(
            f"The observation is {frames} stacked frames, oldest first. The circuit has no memory: your design must "
            f"keep them, and fill those from before the start with {padding}{listed}."
        )


def recorded_wrappers(circuit: Circuit) -> list[str]:
    names = circuit.metadata.get("wrappers")
    return may_matter(map(str, names)) if isinstance(names, list) else []  # Older files list harmless ones too.


def frame_padding(circuit: Circuit) -> np.ndarray | None:
    """Each sensor before an episode's first frame, or None for zeros. Behind VecNormalize, zero was the mean."""
    values = circuit.metadata.get("frame_padding")
    if not (circuit.metadata.get("frame_stack") and (values or circuit.metadata.get("vecnormalize"))):
        return None
    if not isinstance(values, list) or [type(value) for value in values] != [float] * len(circuit.sensors):
        values = [sensor.mean for sensor in circuit.sensors]  # the nearest that an older file has
    return np.array(values) if any(values) else None
