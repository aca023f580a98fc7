"""scripts/setup.sh against a mock Python and pip, and the versions that the project declares."""

import re
import shutil
import subprocess
from importlib import metadata
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = (ROOT / "pyproject.toml").read_text()
CPU_INDEX = "--index-url https://download.pytorch.org/whl/cpu"
PYTHON = """#!/bin/sh
case "$*" in
    -c*) echo {version} ;;
    "-m venv .venv") mkdir -p .venv/bin && cp "$0" .venv/bin/python ;;
    "-m pip install"*) echo "$*" >> pip.log
        case "$*" in *--editable* | *--upgrade* | *"$TORCH_IS_AT"*) ;; *) exit 1 ;; esac ;;
esac
"""


def program(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


@pytest.fixture
def set_up(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    program(tmp_path / "bin/python3", PYTHON.format(version="3.11"))
    for tool in "sed", "dirname", "mkdir", "cp":
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))

    def run(system="Linux", **variables):
        program(tmp_path / "bin/uname", f"#!/bin/sh\necho {system}\n")
        command = [shutil.which("bash"), "-c", "source scripts/setup.sh; install ."]
        # The PATH holds no real Python, so nothing can be fetched.
        env = {"PATH": str(tmp_path / "bin"), "TORCH_IS_AT": "nowhere", **variables}
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        log = tmp_path / "pip.log"
        return done.returncode, done.stderr, log.read_text().splitlines() if log.exists() else []

    return run


@pytest.mark.parametrize(("place", "tries"), [("--no-index", 1), (CPU_INDEX, 2), ("nowhere", 2)])
def test_torch_comes_from_the_nearest_cpu_build_or_the_user_is_told(set_up, place, tries):
    status, errors, calls = set_up(TORCH_IS_AT=place)
    assert status == 0 and calls[-1] == "-m pip install --editable ."
    assert calls[tries:-1] == ["-m pip install --upgrade pip"] * (place == "nowhere")
    for call, source in zip(calls[:tries], ["--no-index", CPU_INDEX], strict=False):
        assert source in call and Requirement(call.split()[-1]).name == "torch"
    assert ("3 GB" in errors) == (place == "nowhere")
    assert not any("--quiet" in call or "--constraint" in call for call in calls)


def test_ci_alone_is_pinned(set_up):
    _, _, calls = set_up(CI="true")
    assert len(calls) == 4 and all("--constraint constraints.txt" in call for call in calls)


def test_macos_takes_the_usual_torch(set_up):
    assert set_up("Darwin") == (0, "", ["-m pip install --editable ."])


@pytest.mark.parametrize(
    ("script", "variables", "cause"),
    [
        (PYTHON.format(version="3.9"), {}, "has Python 3.9, and sb3-dwc needs 3.10"),
        (PYTHON.format(version="3.12"), {"PYTHON": "python3"}, "PYTHON=python3 is not"),
        ("#!/gone/python\n", {}, "no longer runs"),
    ],
)
def test_an_unfit_venv_is_refused_and_left_alone(set_up, tmp_path, script, variables, cause):
    program(tmp_path / ".venv/bin/python", script)
    status, errors, calls = set_up(**variables)
    assert (status, calls) == (1, []) and cause in errors and "Delete or rename .venv" in errors
    assert (tmp_path / ".venv/bin/python").read_text() == script


def test_an_old_python_makes_no_venv_and_a_newer_one_is_found(set_up, tmp_path):
    program(tmp_path / "bin/python3", PYTHON.format(version="3.8"))
    status, errors, _ = set_up()
    assert status == 1 and "needs Python 3.10" in errors and not (tmp_path / ".venv").exists()
    program(tmp_path / "bin/python3.10", PYTHON.format(version="3.10"))
    assert set_up()[0] == 0


def test_the_installed_versions_are_within_the_declared_ranges():
    lines = re.findall(r'^ +"(.*)",$', PROJECT.partition("\ndependencies = [")[2].partition("\n]")[0], re.M)
    ours = {item.name: item.specifier for item in map(Requirement, lines)}
    assert "torch" in ours
    assert [name for name in ours if not ours[name].contains(metadata.version(name), prereleases=True)] == []


def test_the_hosted_workflow_runs_ci_on_every_declared_python():
    job = yaml.safe_load((ROOT / ".github/workflows/ci.yml").read_text())["jobs"]["test"]
    declared = re.findall(r'"Programming Language :: Python :: (.*)"', PROJECT)
    assert job["strategy"]["matrix"]["python"] == declared and f'requires-python = ">={declared[0]}"' in PROJECT
    assert job["steps"][-1] == {"run": "bash .ci/run"}
