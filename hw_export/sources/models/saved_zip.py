"""What an SB3 zip says about itself without a pickle being run, and the limits on its size."""

import base64
import json
import re
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hw_export.errors import ExportError
from hw_export.sources.models.pickles import unpickle

# data.pkl, inside policy.pth, lists the tensors, and torch reads it slowly.
MAX_BYTES = {"policy.pth": 2 << 30, "data": 64 << 20, "data.pkl": 4 << 20}
# SB3 does not compress, and weights that are packed afterwards hardly shrink, so only a bomb unpacks to much more.
MAX_PACKING, SMALL_BYTES = 20, 64 << 20

_REMEDY = "Give a zip written by model.save()."
# The names of the weights stand at the start of policy.pth. torch.compile adds `_orig_mod` to them.
_CONTROLLER = re.compile(rb"controller\.(_orig_mod\.)?_extra_state")
_NAMES_BYTES = 1 << 20
# The methods of a policy between an observation and its deterministic action.
_ACTING = (
    "predict",
    "obs_to_tensor",
    "_predict",
    "_distribution",
    "get_distribution",
    "extract_features",
    "make_actor",
    "unscale_action",
)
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
    """A zip written by ``model.save``. ``is_dwc`` goes by its weights, so it holds for any subclass or wrapping."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with zipfile.ZipFile(path) as archive:
                self._check_sizes(m for m in archive.infolist() if m.filename == "data" or m.filename.endswith(".pth"))
                if missing := [name for name in ("policy.pth", "data") if name not in archive.namelist()]:
                    raise ExportError(f"{path} holds no SB3 model: it has no {missing[0]}. {_REMEDY}")
                with archive.open("data") as file:
                    self.data: dict[str, Any] = json.loads(file.read(archive.getinfo("data").file_size))
                with archive.open("policy.pth") as file:
                    self.is_dwc = _CONTROLLER.search(start := file.read(_NAMES_BYTES)) is not None
                    if start.startswith(b"PK") and zipfile.is_zipfile(file):  # torch saves a zip of its own
                        self._check_sizes(zipfile.ZipFile(file).infolist())
            self.policy_module = str(self.data["policy_class"].get("__module__", ""))
        except ExportError:
            raise
        except OSError as error:
            raise ExportError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError):
            if path.suffix.lower() not in ("", ".zip"):
                raise ExportError(f"{path} is a {path.suffix} file, and no SB3 model. {_REMEDY}") from None
            raise ExportError(f"{path} is truncated (cut short), damaged or not a zip. Copy it again.") from None
        except (KeyError, TypeError, AttributeError, ValueError, RuntimeError):
            raise ExportError(f"{path} holds no SB3 model. {_REMEDY}") from None

    def _check_sizes(self, members: Iterable[zipfile.ZipInfo]) -> None:
        most, total = max(SMALL_BYTES, MAX_PACKING * self.path.stat().st_size), 0
        for member in members:
            limit = min(most, MAX_BYTES.get(member.filename.lower().rpartition("/")[2], most))
            if member.file_size > limit or (total := total + member.file_size) > most:
                raise ExportError(
                    f"{self.path} holds {member.filename!r}, which unpacks to {member.file_size >> 20:,} MiB, beyond "
                    f"its limit of {limit >> 20:,} MiB{' with the rest' * (total > most)}. {_REMEDY}"
                )
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # Others unpack without bound.
                raise ExportError(f"{self.path} was packed again by a method other than Deflate. Give the original.")

    def count(self, name: str) -> int:
        """A whole number such as ``num_timesteps``, or 0 if the zip does not have it."""
        return value if isinstance(value := self.data.get(name), int) else 0

    @property
    def memory(self) -> dict[str, Any]:
        """The record of the registers that the model was trained behind. It is empty if there were none."""
        return record if isinstance(record := self.data.get("dwc_memory"), dict) else {}

    @property
    def overrides(self) -> list[str]:
        """The methods by which a subclass of our policy may act otherwise than its controller."""
        is_ours = self.policy_module.partition(".")[0] == "sb3_dwc"
        return [] if is_ours else [name for name in _ACTING if name in self.data["policy_class"]]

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
        raise ExportError(f"{self.path} was not saved by an algorithm of Stable-Baselines3 or sb3-contrib.")

    @property
    def policy_options(self) -> dict[str, Any]:
        """``policy_kwargs``, with classes and other objects as text."""
        return {key: value for key, value in self.data.get("policy_kwargs", {}).items() if not key.startswith(":")}

    @property
    def last_observations(self) -> tuple[Any, Any]:
        """The last observation that the policy saw in training, and a raw one. Each is None if the zip has none."""
        with suppress(Exception):  # A damaged pickle can raise anything, and these are only hints.
            seen, raw = (own and unpickle(own) for own in map(self.pickled, ("_last_obs", "_last_original_obs")))
            return seen, raw
        return None, None

    def pickled(self, name: str) -> bytes | None:
        """The pickle of an attribute, or None if it is absent or plain JSON."""
        entry = self.data.get(name)
        return base64.b64decode(entry[":serialized:"]) if isinstance(entry, dict) and ":serialized:" in entry else None
