"""A log as the teacher."""

import sys
from pathlib import Path

import numpy as np
import pytest
from counted_time import counted_time  # noqa: F401
from gymnasium import spaces
from openpyxl import Workbook
from policy_tools import SampledEnv, act
from stable_baselines3.common.env_util import make_vec_env

import hw_export
import sb3_dwc
from sb3_dwc.distillation.budget import search
from sb3_dwc.distillation.teachers.log_file import read_log
from zoo_plugins.cli import main

pytestmark = pytest.mark.usefixtures("counted_time")
SENSORS = np.random.default_rng(0).uniform(-1, 1, (2000, 3)).round(4)
STEPS = np.arange(2000) % 4
ACTIONS = (SENSORS[:, :2] * 0.5 + SENSORS[:, 2:] * 0.25).round(5)
HEADER = ["obs_0", "obs_1", "obs_2", "action_0", "action_1"]
SHAPE = {"lut_layers": [96], "thermometer_bits": 15, "net_arch": [8]}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(search, "_SAMPLES", 2048)


def write(header=HEADER, rows=None, separator=",", before="", after=""):
    rows = np.c_[SENSORS, ACTIONS].tolist() if rows is None else rows
    text = "".join(separator.join(map(str, row)) + "\n" for row in [header, *rows])
    Path("log.csv").write_text(before + (text.replace(".", ",") if separator == ";" else text) + after)
    return Path("log.csv")


def workbook():
    book = Workbook()
    for sheet, rows in zip((book.active, book.create_sheet()), np.split(np.c_[SENSORS, ACTIONS], 2), strict=True):
        for row in [["Bench log"], HEADER, *rows.tolist()]:
            sheet.append(row)
    book.save("log.xlsx")
    return Path("log.xlsx")


def saved_by_numpy():
    np.savetxt("log.txt", np.c_[SENSORS, ACTIONS], header=" ".join(HEADER))
    return Path("log.txt")


@pytest.mark.parametrize(
    "make",
    [
        write,
        workbook,
        saved_by_numpy,
        lambda: write(separator=";", before="Log of obs_0 and action_0\n\n"),
        lambda: write(
            ["Action 1 (V)", "ACTION_0", "obs_2", "obs_1", "obs_0"], np.c_[SENSORS, ACTIONS][:, ::-1].tolist()
        ),
        lambda: write(["note", *HEADER], [["", *"mmmVV"], *(["fine", *row] for row in np.c_[SENSORS, ACTIONS])]),
        lambda: write(after="0.25,0."),
    ],
)
def test_a_log_is_read_as_people_save_it(make):
    log = read_log(make())
    np.testing.assert_array_equal(log.sensors, np.float32(SENSORS))
    np.testing.assert_array_equal(log.actions, ACTIONS)


@pytest.mark.parametrize(
    ("title", "column"),
    [
        ("episode", [f"run {row // 4}" for row in range(2000)]),
        ("Time (s)", STEPS * 0.25),
        ("episode_start", STEPS == 0),
        ("done", 1 * (STEPS == 3)),
    ],
)
def test_a_column_can_tell_episodes_apart(title, column):
    rows = [[mark, *row] for mark, row in zip(column, np.c_[SENSORS, ACTIONS], strict=True)]
    rows[8][1] = ""  # The next row then starts that episode.
    log = read_log(write([title, *HEADER], rows))
    assert log.lost == 1
    np.testing.assert_array_equal(log.starts, np.delete(STEPS == 0, 9))


@pytest.mark.parametrize("options", [["--lut-layers", "96"], ["--max-luts", "200"]])
def test_without_an_environment_it_is_judged_on_rows_that_were_held_out(options, capsys):
    rows = np.c_[SENSORS, ACTIONS]
    rows[5:8, 3] = np.nan
    assert main(["distill", str(write(rows=rows.tolist())), "--minutes", "0.08", *options]) == 0
    printed = capsys.readouterr()
    assert "The loop was not closed" in printed.out
    assert "3 rows of the log lack a value" in printed.err
    fresh = np.random.default_rng(1).uniform(-1, 1, (2000, 3))
    wanted = fresh[:, :2] * 0.5 + fresh[:, 2:] * 0.25
    error = np.sqrt(np.mean((act(hw_export.load_circuit("student.zip"), fresh) - wanted) ** 2) / wanted.var())
    assert error < 0.35
    assert float(printed.out.split("its error is ")[1].split("%")[0]) / 100 == pytest.approx(error, rel=0.25, abs=0.01)


def test_the_episodes_that_judge_a_student_have_not_taught_it():
    """Each holds one state, and an action that can only be learnt by heart."""
    noise = np.random.default_rng(2).normal(size=(50, 1))
    log = write(["episode", *HEADER[:4]], np.c_[range(50), SENSORS[:50], noise].repeat(8, axis=0).tolist())
    with pytest.warns(UserWarning, match="far worse.*held out.*more rows"):
        result = sb3_dwc.distill(log, minutes=0.08, policy_kwargs=SHAPE, progress_bar=False)
    assert np.median(np.abs(act(result.model, SENSORS[:50]) - noise)) < 0.35
    assert (result.held_out_rows, result.closed_loop) == (40, False)
    assert result.held_out_error > 0.7


def test_registers_start_anew_with_each_episode_and_an_environment_closes_the_loop():
    rises = (np.diff(SENSORS[:, 0], prepend=0) > 0.2) & (STEPS > 0)
    log = write(["step", "obs_0", "action_0"], np.c_[STEPS, SENSORS[:, 0], rises].tolist())
    env = make_vec_env(lambda: SampledEnv(action_space=spaces.Discrete(2)), 4)
    options = {"minutes": 0.08, "policy_kwargs": SHAPE, "progress_bar": False}
    result = sb3_dwc.distill(log, env, memory=True, sensors=[0], **options)
    assert result.held_out_error < 0.05
    assert result.closed_loop
    assert not any("last" in register.name for register in hw_export.load_circuit(result.model).registers)
    assert read_log(log).action_space == spaces.Discrete(2)


@pytest.mark.parametrize(
    ("make", "env", "message"),
    [
        (lambda: write(["obs_0", "x", *HEADER[2:]]), None, "line 1: the column obs_1 is missing"),
        (lambda: write([*HEADER[:3], "u", "v"]), None, "the column action_0 is missing"),
        (lambda: write([*HEADER[:4], "v"]), SampledEnv, "the column action_1 is missing"),
        (lambda: write([*HEADER[:4], "action_2"]), SampledEnv, "the environment has no action_2"),
        (lambda: write([*HEADER[:4], "Obs 0"]), None, "obs_0 has two columns"),
        (lambda: write(list("abcde")), None, "no header that names"),
        (lambda: write(rows=[[0, "", 0, 0, 0]] * 200), None, "the column obs_1 is empty"),
        (lambda: write(["episode", *HEADER[:2], HEADER[3]], [[1] * 4, ["Total", 1, 1, 1]]), None, "'Total' is not a"),
        (lambda: write(rows=[[0] * 5] * 3), None, "has 3 complete rows"),
        (lambda: write(after="1,2,3,4,five\n"), None, "line 2002: the action_1 'five' is not a number"),
        (lambda: write(after="0,1,2,3,4,5\n"), None, "line 2002: 6 cells stand under 5 columns"),
        (lambda: write([*HEADER[:4], "v"]), lambda: SampledEnv(action_space=spaces.Discrete(2)), "is no choice"),
    ],
)
def test_a_log_that_cannot_teach_gets_one_message(make, env, message):
    with pytest.raises(ValueError, match=message):
        sb3_dwc.distill(make(), env and make_vec_env(env), progress_bar=False)
