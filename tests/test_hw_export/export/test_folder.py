import json
import os
from pathlib import Path

import pytest

from hw_export import ExportError, ExportWarning
from hw_export.exporter.write import write_folder
from hw_export.folder import manifest
from hw_export.ports import Interface, Port

pytestmark = pytest.mark.filterwarnings("error::hw_export.ExportWarning")

OLD = {"README.md": b"old\n", "rtl/top.v": b"old\n", "rtl/gone.v": b"old\n"}
NEW = {"README.md": b"new\n", "rtl/top.v": b"new\n", "c/dwc.c": b"new\n"}


def listed(files):
    return files | {"manifest.json": manifest.manifest_text({}, Interface("int", (), ()), files).encode()}


def contents(folder):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture
def folder(tmp_path):
    write_folder(tmp_path / "out", listed(OLD))
    return tmp_path / "out"


def test_a_second_export_replaces_its_own_files_and_no_others(folder):
    own = {"notes.txt": b"mine", "rtl/board.v": b"mine"}
    for name, content in own.items():
        (folder / name).write_bytes(content)
    (folder / "README.md").write_bytes(b"old\r\n")  # as git on Windows checks it out
    write_folder(folder, listed(NEW))
    assert contents(folder) == listed(NEW) | own


@pytest.mark.parametrize("name", ["rtl/top.v", "rtl/gone.v", "c/dwc.c", "manifest.json"])
def test_an_edited_file_is_kept_beside_the_new_one(folder, name):
    edits = {}
    for number in 1, 2:
        write_folder(folder, listed(OLD))
        edit = listed(OLD)["manifest.json"].replace(b"{", b'{"mine": %d,' % number, 1)
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(edit)
        edits[f"{name}.edited-{number}"] = edit
        with pytest.warns(ExportWarning, match=f"edited-{number}"):
            write_folder(folder, listed(NEW))
        assert contents(folder) == listed(NEW) | edits


@pytest.mark.parametrize("name", ["README.md", "manifest.json", "rtl", "c/dwc.o"])
def test_a_folder_of_the_users_is_left_as_it_is(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    with pytest.raises(ExportError):
        write_folder(tmp_path, listed(NEW))
    assert contents(tmp_path) == {name: b"{}"}


def test_a_manifest_cannot_reach_outside_its_folder(folder, tmp_path):
    (tmp_path / "precious").write_bytes(b"x")
    stray = {"../precious": b"x", str(tmp_path / "precious"): b"x"}
    (folder / "manifest.json").write_bytes(listed(OLD | stray)["manifest.json"])
    write_folder(folder, listed(NEW))
    assert (tmp_path / "precious").read_bytes() == b"x"


@pytest.mark.parametrize("step", range(6))
def test_an_interruption_at_any_step_leaves_the_earlier_export(folder, monkeypatch, step):
    calls, rename = iter(range(100)), Path.rename

    def interrupted(source, target):
        moved = rename(source, target)
        if next(calls) == step:
            raise KeyboardInterrupt
        return moved

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_folder(folder, listed(NEW))
    assert contents(folder) == listed(OLD)


def test_a_full_disk_leaves_no_folder(tmp_path, monkeypatch):
    def full(path, content):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(ExportError, match="No space left"):
        write_folder(tmp_path / "out", listed(NEW))
    assert not os.listdir(tmp_path)


def test_a_version_1_manifest_still_opens(tmp_path):
    fixture = Path(__file__).parents[2] / "data" / "manifest_v1.json"
    assert manifest.read_interface(fixture).inputs[1] == Port("gyro", 12, 16, True, -0.0025, 0.0)
    assert not manifest.is_edited(manifest.read_manifest(fixture))
    (tmp_path / "manifest.json").write_text(json.dumps(json.loads(fixture.read_text()) | {"format_version": 3}))
    with pytest.raises(ExportError, match="Upgrade"):
        manifest.read_interface(tmp_path)


def test_a_version_2_manifest_still_opens():
    fixture = Path(__file__).parents[2] / "data" / "manifest_v2.json"
    assert manifest.read_interface(fixture).outputs == (Port("duty", 0, 10, False, 1 / 1023, 0.0),)
    document = manifest.read_manifest(fixture)
    assert document["registers"] == ["volts_change", "integral_0"] and not manifest.is_edited(document)
