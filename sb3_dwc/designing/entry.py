"""The function ``design``."""

import copy
import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

import gymnasium as gym
import torch as th
from tqdm import tqdm

from hw_export.console.processes import available_cores, one_torch_thread
from hw_export.fpga.parts import DEFAULT_PART, family_of
from hw_export.rules.rules_file import RulesSource, read_root
from hw_export.sources.envs.tasks import Task, find_spec
from sb3_dwc.checks import integer, number
from sb3_dwc.designing.course import Course, Request
from sb3_dwc.designing.crew import Clock, Crew, OutOfTime
from sb3_dwc.designing.result import Designed
from sb3_dwc.distillation.budget.prices import FAMILIES, Prices
from sb3_dwc.distillation.teachers.adapter import cause

_MOST_LUTS = 20_000
_SPARE = 2.0  # seconds, for ending the workers and saving


def design(
    env: str | Task | gym.Env | Callable[[], gym.Env],
    max_luts: int,
    *,
    io: str | PathLike[str] | None = None,
    part: str | None = None,
    guard: RulesSource | None = None,
    minutes: float = 10.0,
    seed: int = 0,
    workers: int | None = None,
    progress_bar: bool = True,
) -> Designed:
    """Find a controller for an environment, from its rewards alone. On Ctrl-C, return the best so far.

    A direct search for a linear law races against RL. The leaders are fitted into the budget, and the circuit that
    does best on fresh episodes is kept. Among equals it is the quieter and the smaller.

    :param env: An id, a function that makes the environment, or one that can be copied.
    :param max_luts: The most that the whole default export may take, with its registers and guards.
    :param io: An ``--io`` file, on whose words the controller is made.
    :param part: The FPGA whose LUTs count. The default is one of AMD's 7 series.
    :param guard: Rules or a plant's limits, as for ``export``. They hold during the search too.
    :param minutes: The most wall-clock time. Each stage ends sooner once it stops gaining.
    :param workers: Processes that play episodes, by default one for each core. With 1, the plant exists only once.
    """
    seconds, cores = 60 * number("minutes", minutes, 0.01, 1e5), available_cores()
    cores = cores if workers is None else integer("workers", workers, 1, 1024)
    if (family := family_of(part or DEFAULT_PART).name) not in FAMILIES:
        raise ValueError(f"The LUTs of {part} cannot be counted. Name an AMD, ECP5, iCE40, Gowin or Intel part.")
    rules, copies = None if guard is None else read_root(guard), 1 if workers == 1 else math.inf
    budget, seed = integer("max_luts", max_luts, 1, _MOST_LUTS), integer("seed", seed, 0)
    request, make = Request(budget, Prices(family), io, rules, seed, cores, copies), _maker(env, workers == 1)
    with ExitStack() as stack, th.random.fork_rng(devices=[]), one_torch_thread():
        th.manual_seed(seed % 2**63)
        shape = "designing {n}/{total} s at most{postfix}"
        bar = tqdm(total=math.ceil(seconds), bar_format=shape, mininterval=1, miniters=0, disable=not progress_bar)
        clock = Clock(max(seconds - _SPARE, 0.9 * seconds), stack.enter_context(bar))
        # torch's first optimiser takes seconds to import. At the end that would overrun the time.
        th.optim.Adam([th.zeros(1)])
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="sb3-dwc-")))
        # RL has a worker of its own, so that the search never waits for it.
        crew = stack.enter_context(closing(Crew(make, cores + (workers != 1), folder, clock)))
        try:
            result = (course := Course(crew, request)).run()
        except OutOfTime:
            raise ValueError("The time ran out during the first look at the plant. Allow more minutes.") from None
    for caution in course.cautions():
        warnings.warn(caution, stacklevel=2)
    if isinstance(task := Task(env) if isinstance(env, str) else env, Task):
        result.model.dwc_task = task.as_record()  # type: ignore[union-attr]
    return result


def _maker(env: object, is_single: bool) -> Callable[[], gym.Env]:
    if isinstance(task := Task(env) if isinstance(env, str) else env, Task):
        find_spec(task.env_id, task.gym_packages)  # Its imports then happen once, and not in each worker.
        return task.make_bare
    if isinstance(env, gym.Env):
        return (lambda: env) if is_single else partial(_made, partial(copy.deepcopy, env))
    if not callable(env):
        raise ValueError(f"env must be an id, an environment, or a function that makes one; got {env!r:.200}.")
    return partial(_made, env)


def _made(make: Callable[[], gym.Env]) -> gym.Env:
    try:
        env = make()
    except Exception as error:
        raise ValueError(f"The environment cannot be made or copied: {cause(error)}. Give its id.") from None
    if not isinstance(env, gym.Env):
        raise ValueError(f"The function gave {env!r:.200}. Let it return one Gymnasium environment.")
    return env
