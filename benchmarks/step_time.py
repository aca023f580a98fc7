"""Time whole steps of the stock ``learn``, DWCPolicy against MlpPolicy, interleaved in one run.

python benchmarks/step_time.py [sac fused ddpg ppo threads dense scaling memory]
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import torch as th
from stable_baselines3 import DDPG, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm

TASKS = ["HalfCheetah-v4", "Ant-v4", "Humanoid-v4"]
Variants = dict[str, dict]


def width(luts: int, **options: object) -> dict:
    return {"lut_layers": [luts, luts], **options}


def make(algorithm: type, task: str, options: dict | None) -> BaseAlgorithm:
    """A model past its warm-up. ``options`` of None is MlpPolicy. Both have SB3's default critics."""
    warnings.simplefilter("ignore", DeprecationWarning)
    if options is not None:
        import sb3_dwc  # noqa: F401 (late, so that MlpPolicy's memory does not include it)
    settings = {} if algorithm is PPO else {"learning_starts": 300, "buffer_size": 10_000}
    policy = "MlpPolicy" if options is None else "DWCPolicy"
    return algorithm(policy, task, policy_kwargs=options, seed=0, device="cpu", **settings).learn(305)


def compare(algorithm: type, task: str, variants: Variants, steps: int, rounds: int, threads: int = 1) -> None:
    th.set_num_threads(threads)
    models = {name: make(algorithm, task, options) for name, options in {"MlpPolicy": None, **variants}.items()}
    times: dict[str, list[float]] = {name: [] for name in models}
    for _ in range(rounds):
        for name, model in models.items():
            start = time.perf_counter()
            model.learn(steps, reset_num_timesteps=False)
            times[name].append(1000 * (time.perf_counter() - start) / steps)
    for name in variants:
        ratios = [ours / theirs for ours, theirs in zip(times[name], times["MlpPolicy"], strict=True)]
        low, median, high = statistics.quantiles(ratios, n=4, method="inclusive")
        print(
            f"| {algorithm.__name__} | {task} | {name} | {threads} | {statistics.median(times[name]):.2f} "
            f"| {statistics.median(times['MlpPolicy']):.2f} | {median:.2f} [{low:.2f}, {high:.2f}] |",
            flush=True,
        )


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
    usual = {"256": width(256), "1024": width(1024)}
    fused = {f"{luts}, fused": width(luts, fused_update=True) for luts in (256, 1024)}
    dense = {f"{luts}, dense, torch": width(luts, wiring="dense", kernels=False) for luts in (256, 1024)}
    large = {f"{luts}, 255 bits": width(luts, thermometer_bits=255) for luts in (1024, 4096, 16384)}
    parts = {
        "sac": lambda: [compare(SAC, task, usual, 25, 15) for task in TASKS],
        "fused": lambda: [compare(SAC, task, fused, 25, 15) for task in TASKS],
        "ddpg": lambda: [compare(DDPG, task, {"1024": width(1024)}, 25, 15) for task in TASKS],
        "ppo": lambda: [compare(PPO, task, {"256": width(256)}, 2048, 7) for task in TASKS],
        "threads": lambda: [compare(SAC, task, usual, 25, 9, threads=2) for task in TASKS],
        "dense": lambda: compare(SAC, TASKS[0], dense, 10, 5),
        "scaling": lambda: compare(SAC, TASKS[0], large, 20, 5),
        "memory": memory,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(parts)}")
    print("| Algorithm | Task | Width | Threads | DWC, ms | MlpPolicy, ms | Ratio: median [quartiles] |")
    print("|---|---|---|---|---|---|---|")
    for part in chosen:
        parts[part]()


if __name__ == "__main__":
    main()
