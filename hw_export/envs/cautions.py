"""What a circuit's task did in training that the circuit does not do."""

import re

from hw_export.circuit import Circuit

# Wrappers that change neither observations nor actions, and so need no counterpart in hardware.
_HARMLESS_WRAPPER = re.compile(r"Reward|Monitor|TimeLimit|Record|Truncat|CheckNan")


def task_cautions(circuit: Circuit) -> list[str]:
    cautions = []
    wrappers = circuit.metadata.get("wrappers")
    if isinstance(wrappers, list) and (names := [str(w) for w in wrappers if not _HARMLESS_WRAPPER.search(str(w))]):
        cautions.append(
            f"Training ran inside {', '.join(names)}, which the circuit does not contain: its ports are the wrapped "
            "environment's observations and actions, so your design must do what the wrappers did."
        )
    if frames := circuit.metadata.get("frame_stack"):
        padding = "the mean observation" if circuit.metadata.get("vecnormalize") else "zeros"
        cautions.append(
            f"The observation is {frames} stacked frames, oldest first. The circuit has no memory: your design must "
            f"keep them, and fill those from before the start with {padding}."
        )
    return cautions
