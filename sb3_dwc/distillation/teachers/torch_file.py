"""What ``policy.save`` or ``torch.save`` wrote."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import torch as th
from sb3_contrib import ARS, QRDQN, TQC, CrossQ, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, TD3

from hw_export.sources.models.pickles import Untrusted, load_torch_file

_POLICIES = dict.fromkeys(
    policy
    for own in (PPO, SAC, TD3, DQN, TQC, CrossQ, QRDQN, RecurrentPPO, ARS)
    for policy in own.policy_aliases.values()
)


def open_torch_file(path: Path, trust: bool) -> Any:
    """Return an SB3 policy or a torch module."""
    try:
        saved = load_torch_file(path, trust)
    except Untrusted as error:
        raise Untrusted(f"{path} is not loaded: {error}. If you trust its code, add --trust.") from None
    except Exception as error:  # A damaged pickle can raise anything.
        raise ValueError(f"{path} cannot be loaded ({type(error).__name__}: {error!s:.300}). Save it again.") from None
    if isinstance(saved, th.nn.Module):
        return saved
    if isinstance(saved, dict) and saved.keys() == {"state_dict", "data"}:
        for kind in _POLICIES:  # The file does not name its class.
            with suppress(Exception), th.random.fork_rng(devices=[]):
                schedule = {"lr_schedule": lambda _: 0.0} if "lr_schedule" in saved["data"] else {}
                policy = kind(**saved["data"] | schedule)
                policy.load_state_dict(saved["state_dict"])
                return policy
    raise ValueError(
        f"{path} holds neither a stock SB3 policy nor a whole torch module. Load it in a module of your own, and give "
        "that as module:name."
    )
