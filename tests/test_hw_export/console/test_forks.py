import subprocess
import sys

import pytest

# With no `if __name__ == "__main__"`, and with a torch that fails in a fork as it does beside a card.
SCRIPT = """
import os, gymnasium, torch
from hw_export.console import forks
from hw_export.console.processes import worker_pool

class Own(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Discrete(7)

def work(name):
    return hasattr(forks, "inherited"), int(gymnasium.make(name).action_space.n)

def refuse(_):
    raise RuntimeError("Unable to handle autograd's threading")

gymnasium.register("Own-v0", Own)
forks.inherited, torch.version.cuda = True, "13.0"
for _ in range(2):
    with worker_pool(work, 1, trains=True) as submit:
        print(submit("Own-v0").result())
    torch.Tensor.backward = refuse
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")
def test_workers_start_afresh_once_a_fork_cannot_train_and_keep_the_callers_environments(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    assert subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True) == "(True, 7)\n(False, 7)\n"
