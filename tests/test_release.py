"""The names that the released manual shows keep working, and the files that releases stored open and act the same.

Each release's own code wrote its data, as `release/record.py` does. Never record it again to make a test pass.
"""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import stable_baselines3
from release import surface

import hw_export
from hw_export.cli import main as export_command
from hw_export.folder.manifest import read_interface
from hw_export.shell import folder_checksum
from zoo_plugins.cli import main as command

DATA = Path(__file__).parent / "data" / "release_0.1.0"
EXPORTS = json.loads((DATA / "exports.json").read_text())
LATEST = DATA.with_name("release_4e8ed0f")
RELEASE = json.loads((LATEST / "surface.json").read_text())


def test_the_names_of_the_manual_keep_their_arguments_and_members():
    today = {name: surface.describe(surface.resolve(name)) for name in RELEASE["names"]}
    # The changelog has the step: a guarded design no longer plays without its guards unasked.
    today["zoo_plugins.evaluate"]["parameters"]["guard_cost"]["default"] ^= True
    assert "predict" in RELEASE["names"]["hw_export.Circuit"]["members"]
    assert surface.broken(RELEASE["names"], today) == []


def test_policy_options_keep_the_defaults_that_zips_leave_out():
    today = {name: surface.policy_options(name) for name in RELEASE["policies"]}
    assert surface.broken(RELEASE["policies"], today) == []


def test_commands_keep_their_flags_and_defaults():
    today = {line: surface.flags(*line.split()) for line in RELEASE["commands"]}
    assert surface.broken(RELEASE["commands"], today) == []


@pytest.mark.parametrize("algorithm", ["SAC", "TD3", "PPO"])
def test_a_model_with_default_options_acts_the_same(algorithm):
    path, expected = DATA / f"default_{algorithm}.zip", np.load(DATA / "actions.npz")
    assert len(np.unique(expected[path.stem])) > 1
    for policy in getattr(stable_baselines3, algorithm).load(path, buffer_size=1), hw_export.load_circuit(path):
        actions, _ = policy.predict(expected["observations"], deterministic=True)
        np.testing.assert_allclose(actions, expected[path.stem], atol=1e-6)


def test_a_model_behind_vecnormalize_acts_the_same_and_still_needs_its_statistics():
    expected = np.load(DATA / "actions.npz")
    circuit = hw_export.load_circuit(DATA / "normalized.zip", DATA / "normalized.pkl")
    np.testing.assert_allclose(circuit.predict(expected["observations"])[0], expected["normalized"], atol=1e-6)
    with pytest.raises(hw_export.ExportError, match="VecNormalize"):
        hw_export.load_circuit(DATA / "normalized.zip")


def test_a_circuit_that_is_saved_again_loses_nothing(tmp_path):
    hw_export.load_circuit(DATA / "sensors.json").save(tmp_path / "again.json")
    old, new = (json.loads(path.read_text()) for path in (DATA / "sensors.json", tmp_path / "again.json"))
    assert surface.broken(old | {"format_version": {}}, new) == []


@pytest.mark.parametrize("line", EXPORTS)
def test_an_export_keeps_its_files_manifest_ports_and_c_api(line, tmp_path, monkeypatch):
    monkeypatch.chdir(DATA)
    assert export_command([*line.split(), "-o", str(tmp_path)]) == 0
    assert surface.broken(EXPORTS[line], surface.folder_surface(tmp_path)) == []


def test_an_export_folder_opens_and_is_known_as_unedited(tmp_path):
    folder = shutil.copytree(DATA / "export", tmp_path / "export")
    old = read_interface(folder)
    assert {port.bits for port in old.inputs} == {10, 2}
    with warnings.catch_warnings():
        warnings.simplefilter("error", hw_export.ExportWarning)
        assert hw_export.export(folder, folder, obs_bits=10).interface == old
    assert not list(folder.rglob("*.edited-*"))


def test_a_guarded_design_for_a_board_opens_is_proved_and_is_exported_again_whole(tmp_path):
    folder, expected = tmp_path / "design", np.load(LATEST / "actions.npz")
    shutil.unpack_archive(LATEST / "design.tar.xz", folder)
    assert folder_checksum(folder) == RELEASE["design"]["checksum"]
    for _ in "stored", "exported again":
        np.testing.assert_array_equal(
            hw_export.load_circuit(folder).predict(expected["states"])[0], expected["actions"]
        )
        assert command(["check", str(folder), str(LATEST / "rules.yml")]) == 0
        assert export_command([str(folder), "-o", str(folder)]) == 0
        assert surface.broken(RELEASE["design"]["surface"], surface.folder_surface(folder)) == []
    assert not list(folder.rglob("*.edited-*"))


def test_a_sweep_folder_opens_with_its_run_finished(tmp_path, capsys):
    folder = shutil.copytree(DATA.parent / "sweep_v1", tmp_path / "sweep")
    assert command(["sweep", str(folder / "study.yml"), "-o", str(folder), "--check"]) == 0
    assert ": 1 of 1." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("today", "breaks"),
    [
        (lambda a, b=1, *, c=2: 0, 0),
        (lambda a=0, b=1, c=2, d=3, *, e=4: 0, 0),
        (lambda a, b=5, *, c=2: 0, 1),
        (lambda a, b, *, c=2: 0, 1),
        (lambda a, d=0, b=1, *, c=2: 0, 1),
        (lambda a, *, b=1, c=2: 0, 1),
        (lambda a, b=1: 0, 1),
        (lambda a, b=1, *, c=2, d: 0, 1),
    ],
)
def test_the_comparison_allows_additions_only(today, breaks):
    assert len(surface.broken(surface.describe(lambda a, b=1, *, c=2: 0), surface.describe(today))) == breaks
