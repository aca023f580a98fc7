"""The saved model that a study's runs go on from."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from huggingface_sb3 import EnvironmentName

from hw_export.errors import ExportError
from hw_export.sources.models.run_folder import find_run
from hw_export.sources.models.saved_zip import SavedZip
from zoo_plugins.hook.presets import policy_options
from zoo_plugins.sweep.folder import RunSpec
from zoo_plugins.sweep.study import Study

# What a zip does not hold: how its environment was built.
_FROM_ITS_RUN = ("env_wrapper", "vec_env_wrapper", "frame_stack", "env_kwargs", "normalize", "n_envs")


@dataclass(frozen=True)
class Start:
    """:param settings: The Zoo hyperparameters that take the place of a preset, and leave the zip its own."""

    path: Path
    sha256: str
    settings: dict[str, Any]

    def begin(self, study: Study, spec: RunSpec) -> RunSpec:
        if policy_options(spec.hyperparams) and not study.conf_file:
            raise ValueError(
                f"{study.place('start_from')}: the whole policy comes from {self.path}. Remove the policy's options "
                "from hyperparams and grid."
            )
        return replace(spec, start_from={"path": str(self.path), "sha256": self.sha256})


def find_start(study: Study, algo: str, env_id: str) -> Start | None:
    if study.start_from is None:
        return None
    place = study.place("start_from")
    name = study.start_from.replace("{algo}", algo).replace("{env}", EnvironmentName(env_id))
    path = (study.path.parent / Path(name).expanduser()).resolve()
    if not path.is_file() or path.suffix != ".zip":
        raise ValueError(f"{place}: {path} is not a model's zip. Name one, from the study's folder.")
    try:
        saved, config = SavedZip(path), find_run(path).config
        algorithm = saved.algorithm
    except ExportError as error:
        raise ValueError(f"{place}: {error}") from None
    if not saved.is_dwc:
        raise ValueError(f"{place}: {path} is not a DWC. Make one of it with `sb3-dwc distill`.")
    if algorithm.lower() != algo:
        raise ValueError(f"{place}: {path} is a {algorithm} model, not {algo}. Write `algos: [{algorithm.lower()}]`.")
    settings = {"policy": "DWCPolicy", **{key: config[key] for key in _FROM_ITS_RUN if key in config}}
    return Start(path, hashlib.sha256(path.read_bytes()).hexdigest(), settings)
