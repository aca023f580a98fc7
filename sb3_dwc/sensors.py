"""An observation space as a flat list of scalar sensors."""

import math
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space

MAX_SENSORS, MAX_INTEGER_VALUES = 1_000_000, 1_000_000


def _bounds(space: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(space, spaces.Box):
        if is_image_space(space):
            raise ValueError(
                f"DWCPolicy does not take images (the observation has shape {space.shape} and type uint8): "
                "wrap the environment to return a feature vector, or use CnnPolicy."
            )
        return space.low, space.high
    if isinstance(space, spaces.Discrete):
        return np.array(space.start), np.array(space.start + space.n - 1)
    if isinstance(space, spaces.MultiDiscrete):
        return space.start, space.start + space.nvec - 1
    if isinstance(space, spaces.MultiBinary):
        return np.zeros(space.shape), np.ones(space.shape)
    raise ValueError(
        f"DWCPolicy does not take {type(space).__name__} observations here: use Box, Discrete, MultiDiscrete, "
        "MultiBinary or one Dict of those, for instance through gymnasium.wrappers.FlattenObservation."
    )


class Sensors:
    """The scalars of an observation, in the order of the space.

    ``shapes`` has each part's key (None outside a Dict) and shape. ``names``, ``low``, ``high`` and ``integer``
    have an entry per scalar; ``integer`` marks those of discrete spaces, which are not normalised.
    """

    def __init__(self, space: spaces.Space) -> None:
        parts: dict[Any, Any] = dict(space.spaces) if isinstance(space, spaces.Dict) else {None: space}
        if sum(math.prod(part.shape or ()) for part in parts.values()) > MAX_SENSORS:
            raise ValueError(f"DWCPolicy takes at most {MAX_SENSORS:,} sensors: use a smaller observation.")
        bounds = [_bounds(part) for part in parts.values()]
        self.shapes = tuple((key, tuple(int(n) for n in part.shape)) for key, part in parts.items())
        self.sizes = [low.size for low, _ in bounds]
        if not sum(self.sizes):
            raise ValueError("The observation space is empty: DWCPolicy needs at least one sensor.")
        self.low, self.high = (np.concatenate([b[side].ravel().astype(np.float64) for b in bounds]) for side in (0, 1))
        self.integer = np.repeat([not isinstance(part, spaces.Box) for part in parts.values()], self.sizes)
        if (self.high[self.integer] - self.low[self.integer]).sum() > MAX_INTEGER_VALUES:
            raise ValueError(
                f"The discrete observations have more than {MAX_INTEGER_VALUES:,} values in all, and each would get a "
                "threshold: declare the large ones as a Box."
            )
        self.names = [
            f"{'obs' if key is None else key}_{i}"
            for key, size in zip(parts, self.sizes, strict=True)
            for i in range(size)
        ]

    def __len__(self) -> int:
        return len(self.names)

    def flatten(self, observation: Any) -> th.Tensor:
        """Map a batch of observations to float32 ``[batch, sensors]``."""
        if self.shapes[0][0] is None:
            return th.as_tensor(observation).reshape(-1, self.sizes[0]).float()
        parts = zip(self.shapes, self.sizes, strict=True)
        return th.cat([th.as_tensor(observation[key]).reshape(-1, size).float() for (key, _), size in parts], dim=1)

    def flatten_array(self, observation: Any) -> np.ndarray:
        """The same in NumPy, which takes a tenth of the time for one observation."""
        if self.shapes[0][0] is None:
            return np.asarray(observation, np.float32).reshape(-1, self.sizes[0])
        parts = zip(self.shapes, self.sizes, strict=True)
        return np.hstack([np.asarray(observation[key], np.float32).reshape(-1, size) for (key, _), size in parts])
