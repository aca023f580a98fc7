"""Time whole steps of the stock ``learn``: DWCPolicy, SB3's MlpPolicy and sbx's, taking turns in one run.

python benchmarks/step_time.py [sac cheetah unfused threads ddpg ppo dense scaling memory avx2 generic]

sbx comes with ``pip install ".[sbx]"``. Without it, its columns stay empty.
"""

import argparse
import importlib.util
import multiprocessing
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import torch as th
from stable_baselines3 import DDPG, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm

TASKS = ["HalfCheetah-v4", "Ant-v4", "Humanoid-v4"]
# Pendulum has small float networks. The other tasks have SB3's defaults.
NETWORKS = {"Pendulum-v1": {"net_arch": [64, 64]}}
# Every contender's libraries are held to AVX2, as on a CPU without AVX-512.
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "OPENBLAS_CORETYPE": "Haswell",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
}
# Our kernels alone are held to 128-bit vectors, the width of NEON, and so leave the matrix products to torch.
GENERIC = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
Variants = dict[str, dict]


def width(luts: int, **options: object) -> dict:
    return {"lut_layers": [luts, luts], **options}


USUAL = {"256": width(256), "1024": width(1024)}


def make(algorithm: type, task: str, options: dict | None) -> BaseAlgorithm:
    """A model past its warm-up. ``options`` of None is MlpPolicy."""
    warnings.simplefilter("ignore", DeprecationWarning)
    if options is not None:
        import sb3_dwc  # noqa: F401 (late, so that MlpPolicy's memory does not include it)
    settings = {} if algorithm is PPO else {"learning_starts": 300, "buffer_size": 10_000}
    policy, options = "MlpPolicy" if options is None else "DWCPolicy", NETWORKS.get(task, {}) | (options or {})
    return algorithm(policy, task, policy_kwargs=options, seed=0, device="cpu", **settings).learn(305)


def make_sbx(task: str) -> BaseAlgorithm:
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["XLA_FLAGS"] = f"--xla_cpu_multi_thread_eigen=false {os.environ.get('XLA_FLAGS', '')}"
    return make(importlib.import_module("sbx").SAC, task, None)


def compare(
    algorithm: type, task: str, variants: Variants, steps: int, rounds: int, threads: int = 1, sbx: bool = False
) -> None:
    """On one thread the clock is CPU time, which other programs disturb less. On more it is the wall's."""
    th.set_num_threads(threads)
    clock = time.process_time if threads == 1 else time.perf_counter
    models = {name: make(algorithm, task, options) for name, options in {"MlpPolicy": None, **variants}.items()}
    if sbx and importlib.util.find_spec("sbx"):
        models["sbx"] = make_sbx(task)
    times: dict[str, list[float]] = {name: [] for name in models}
    for _ in range(rounds):
        for name, model in models.items():
            start = clock()
            model.learn(steps, reset_num_timesteps=False)
            times[name].append(1000 * (clock() - start) / steps)

    def share(name: str) -> str:
        ratios = [ours / theirs for ours, theirs in zip(times[name], times["MlpPolicy"], strict=True)]
        low, median, high = statistics.quantiles(ratios, n=4, method="inclusive")
        return f"{median:.2f} [{low:.2f}, {high:.2f}]"

    for name in variants:
        medians = (f"{statistics.median(times[key]):.2f}" if key in times else "" for key in (name, "MlpPolicy", "sbx"))
        cells = (
            algorithm.__name__,
            task,
            name,
            str(threads),
            *medians,
            share(name),
            share("sbx") if "sbx" in times else "",
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def sac() -> None:
    compare(SAC, "Pendulum-v1", {"128": width(128)}, 80, 7, sbx=True)
    for task in TASKS:
        compare(SAC, task, USUAL, 20, 7, sbx=True)


def rerun(part: str, variables: dict[str, str]) -> None:
    """Libraries choose their instructions when they are imported, so this takes a new process."""
    if variables is AVX2 and platform.machine().lower() not in ("x86_64", "amd64"):
        print("AVX2 is for x86 CPUs only.")
        return
    print(f"\nWith {' '.join(f'{name}={value}' for name, value in variables.items())}:\n", flush=True)
    subprocess.run([sys.executable, __file__, part], env=os.environ | variables, check=True)


def peak_megabytes(task: str, options: dict | None) -> float:
    th.set_num_threads(1)
    make(SAC, task, options).learn(110, reset_num_timesteps=False)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def memory() -> None:
    # The fork server starts small: a child of this process would inherit its peak.
    context = multiprocessing.get_context("forkserver")
    for task in TASKS:
        peaks = []
        for options in None, width(1024):
            with ProcessPoolExecutor(1, context) as pool:
                peaks.append(pool.submit(peak_megabytes, task, options).result())
        print(f"{task}: peak {peaks[1]:.0f} MB at width 1024, {peaks[1] - peaks[0]:+.0f} MB on MlpPolicy", flush=True)


def main() -> None:
    unfused = {f"{luts}, not fused": width(luts, fused_update=False) for luts in (256, 1024)}
    dense = {f"{luts}, dense, torch": width(luts, wiring="dense", kernels=False) for luts in (256, 1024)}
    large = {f"{luts}, 255 bits": width(luts, thermometer_bits=255) for luts in (1024, 4096, 16384)}
    parts = {
        "sac": sac,
        "cheetah": lambda: compare(SAC, TASKS[0], USUAL, 20, 5),
        "unfused": lambda: compare(SAC, TASKS[0], unfused, 15, 5),
        "threads": lambda: compare(SAC, TASKS[0], USUAL, 20, 7, threads=2),
        "ddpg": lambda: compare(DDPG, TASKS[0], {"1024": width(1024)}, 15, 5),
        "ppo": lambda: compare(PPO, TASKS[0], {"256": width(256)}, 2048, 3),
        "dense": lambda: compare(SAC, TASKS[0], dense, 5, 3),
        "scaling": lambda: compare(SAC, TASKS[0], large, 15, 3),
        "memory": memory,
        "avx2": lambda: rerun("sac", AVX2),
        "generic": lambda: rerun("cheetah", GENERIC),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(parts)}")
    print("Shares are of MlpPolicy's time: the median and the quartiles over the turns.\n")
    print("| Algorithm | Task | Width | Threads | DWC, ms | MlpPolicy, ms | sbx, ms | DWC's share | sbx's share |")
    print("|---|---|---|---|---|---|---|---|---|")
    for part in chosen:
        parts[part]()


if __name__ == "__main__":
    main()
