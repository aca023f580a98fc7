"""Time and peak memory of a whole `sb3-dwc-export model.zip`, start-up included, as the model grows.

    python benchmarks/export_time.py [--env Humanoid-v4] [--widths 256 1024 4096 16384] [EXPORT FLAGS]

Each model has one PPO update behind it. That gives it real statistics, while its wiring and tables are still as good
as random, which leaves the passes the most to keep.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path


def save_model(env: str, width: int, thermometer_bits: int, path: Path) -> None:
    from stable_baselines3 import PPO

    import sb3_dwc  # noqa: F401

    options = {"lut_layers": [width, width], "thermometer_bits": thermometer_bits}
    PPO("DWCPolicy", env, n_steps=256, batch_size=256, n_epochs=1, seed=0, policy_kwargs=options).learn(256).save(path)


def measure(command: list[str]) -> tuple[float, float, float]:
    """Return wall seconds, CPU seconds and peak megabytes."""
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit("The export failed.")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--env", default="Humanoid-v4")
    parser.add_argument("--widths", type=int, nargs="+", default=[256, 1024, 4096, 16384])
    parser.add_argument("--thermometer-bits", type=int, default=63)
    args, flags = parser.parse_known_args()
    print("| Width | Wall, s | CPU, s | Peak memory, MB | circuit.json, kB |\n|---|---|---|---|---|")
    for width in args.widths:
        with tempfile.TemporaryDirectory() as scratch:
            model, folder = Path(scratch, "model.zip"), Path(scratch, "out")
            # In its own process: a child's peak memory starts from its parent's.
            with get_context("spawn").Pool(1) as pool:
                pool.apply(save_model, (args.env, width, args.thermometer_bits, model))
            wall, cpu, memory = measure([sys.executable, "-m", "hw_export.cli", str(model), "-o", str(folder), *flags])
            size = (folder / "circuit.json").stat().st_size / 1000
            print(f"| {width:,} | {wall:.1f} | {cpu:.1f} | {memory:,.0f} | {size:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
