"""What an SB3 zip says about itself in plain JSON."""

import base64
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

# SB3 does not record the algorithm, but it saves every attribute. The first row whose names are all there wins.
_MARKS = (
    ("ARS", {"n_delta"}),
    ("TRPO", {"cg_max_steps"}),
    ("PPO", {"clip_range"}),
    ("A2C", {"gae_lambda"}),
    ("QRDQN", {"exploration_fraction", "n_quantiles"}),
    ("DQN", {"exploration_fraction"}),
    ("TQC", {"top_quantiles_to_drop_per_net"}),
    ("CrossQ", {"target_entropy", "policy_delay"}),
    ("SAC", {"target_entropy"}),
    ("TD3", {"policy_delay"}),
)


class SavedZip:
    """The ``data`` entry of a zip written by ``model.save``. Nothing is unpickled."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with zipfile.ZipFile(path) as archive:
                self.data: dict[str, Any] = json.loads(archive.read("data"))
            self.policy_module: str = self.data["policy_class"].get("__module__", "")
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise ValueError(f"{path} is not a zip file, or is cut short. Save or copy the model again.") from error
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise ValueError(f"{path} holds no SB3 model. Give a zip written by model.save().") from error

    @property
    def is_dwc(self) -> bool:
        return self.policy_module.partition(".")[0] == "sb3_dwc"

    @property
    def algorithm(self) -> str:
        """The name of the algorithm's class."""
        if "maskable" in self.policy_module:
            return "MaskablePPO"
        if "recurrent" in self.policy_module.lower() or any("lstm" in option for option in self.policy_options):
            return "RecurrentPPO"
        for name, marks in _MARKS:
            if marks <= self.data.keys():
                is_ddpg = name == "TD3" and self.data["policy_delay"] == 1 and self.data.get("target_noise_clip") == 0
                return "DDPG" if is_ddpg else name
        raise ValueError(f"{self.path} was not saved by an algorithm of Stable-Baselines3 or sb3-contrib.")

    @property
    def policy_options(self) -> dict[str, Any]:
        """``policy_kwargs``, with classes and other objects as text."""
        return {key: value for key, value in self.data.get("policy_kwargs", {}).items() if not key.startswith(":")}

    def pickled(self, name: str) -> bytes | None:
        """The pickle of an attribute, or None if it is absent or plain JSON."""
        entry = self.data.get(name)
        return base64.b64decode(entry[":serialized:"]) if isinstance(entry, dict) and ":serialized:" in entry else None
