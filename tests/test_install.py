"""The built wheel, used from outside the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = {"sb3_dwc": "sb3_dwc", "hw_export": "hw_export", "zoo_plugins": "zoo_plugins"}
FOLDERS = {**PACKAGES, "hyperparams": "zoo_plugins/hyperparams"}


def test_the_wheel_is_whole_and_serves_the_three_usages(tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    work.mkdir()

    def run(*command):
        env = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run([sys.executable, *map(str, command)], cwd=work, env=env, capture_output=True, text=True)
        if done.returncode:
            pytest.fail(done.stdout + done.stderr)
        return done.stdout

    expected = {
        f"{target}/{path.relative_to(source / folder).as_posix()}"
        for folder, target in FOLDERS.items()
        for path in (source / folder).rglob("*")
        if path.is_file()
    }
    run("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    wheel = next(tmp_path.glob("*.whl"))
    assert expected <= set(zipfile.ZipFile(wheel).namelist())
    run("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)

    run(site / "bin/sb3-dwc", "init")
    log = run("-m", "rl_zoo3.train", "--algo", "sac", "--env", "Ant-v4", "-n", 20, "-params", "learning_starts:15")
    assert str(site / "zoo_plugins/hyperparams/sac.yml") in log
    run(site / "bin/sb3-dwc-export", "logs/sac/Ant-v4_1/Ant-v4.zip", "-o", "hardware")
    assert (work / "hardware/rtl/dwc_top.v").is_file()
