"""From a raw observation to the one that a policy with memory reads."""

from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
from gymnasium import spaces

from hw_export.circuit.memory import Registers, Rule, State
from sb3_dwc.sensors import Sensors
from sb3_dwc.space_json import space_from_json


class Recall:
    """:param space: That of the raw observations."""

    def __init__(self, space: spaces.Space, registers: Registers) -> None:
        self.space, self.sensors, self.registers = space, Sensors(space), registers

    @classmethod
    def of(cls, record: Mapping[str, Any], actions: int) -> "Recall":
        """:param record: A controller's ``memory``."""
        try:
            space = space_from_json(record["observation_space"])
            sensors, rules = len(Sensors(space)), msgspec.convert(record["registers"], list[Rule])
            registers = Registers(rules, sensors, actions)
            registers.step(registers.start(1), np.zeros((1, sensors), np.float32))  # It must read what there is.
        except (LookupError, TypeError, AttributeError, msgspec.ValidationError) as error:
            raise ValueError(f"The model's record of its memory is damaged ({error}): save it again.") from None
        return cls(space, registers)

    def batching(self, observation: Any) -> bool | None:
        """Return whether a raw observation has a batch axis, or None for one that has its registers already."""
        key, shape = self.sensors.shapes[0]
        if isinstance(observation, dict) and "memory" in observation:
            return None
        given = np.shape(observation if key is None else observation[key])
        if isinstance(self.space, spaces.Box) and given[-1:] == (len(self.sensors) + len(self.registers.rules),):
            return None
        return False if given == shape else given[1:] == shape or None

    def resume(self, observation: Any, state: Any, episode_start: Any) -> tuple[Any, State | None]:
        """Take the arguments of SB3's ``predict``. An observation that has its registers stays, and has no state."""
        if (batched := self.batching(observation)) is None:
            return observation, None
        episodes = len(self.sensors.flatten_array(observation))
        return self.observe(observation, self.registers.resumed(state, episode_start, episodes), batched)

    def observe(self, observation: Any, state: State, batched: bool) -> tuple[Any, State]:
        sensors = self.sensors.flatten_array(observation)
        values, state = self.registers.step(state, sensors)
        if isinstance(self.space, spaces.Box):
            values = np.concatenate([sensors, values], axis=1)
            return (values if batched else values[0]), state
        parts = observation if isinstance(self.space, spaces.Dict) else {"obs": observation}
        return {**parts, "memory": values if batched else values[0]}, state
