import json

import numpy as np
import pandas as pd
import pytest

from hw_export import ExportError
from hw_export.ports.names import Channels
from hw_export.rules import states_file
from hw_export.rules.states_file import read_states

SENSORS = Channels("sensor", ["obs_0", "obs_1"], ["angle", "speed"])
STATES = np.array([[0.25, 1.5], [-3, 1234.5]])
FRAME = pd.DataFrame(STATES, columns=["angle", "speed"])
WRITERS = {
    "savetxt": lambda path: np.savetxt(path, STATES),
    "savetxt with a header": lambda path: np.savetxt(path, STATES[:, ::-1], delimiter=",", header="speed,angle"),
    "savetxt with two separators": lambda path: np.savetxt(path, STATES[:, ::-1], header="speed,angle"),
    "savetxt with a time": lambda path: np.savetxt(path, np.c_[[0, 1], STATES], header="run 3\nt angle speed"),
    "pandas": FRAME.to_csv,
    "pandas without names": pd.DataFrame(STATES).to_csv,
    "pandas in German": lambda path: FRAME.to_csv(path, sep=";", decimal=","),
    "quoted decimal commas": lambda path: FRAME.to_csv(path, decimal=","),
    "unicode text": lambda path: FRAME.to_csv(path, sep="\t", encoding="utf-16"),
    "workbook": lambda path: FRAME.to_excel(path, startrow=2, startcol=1),
    "json": lambda path: path.write_text(json.dumps(STATES.tolist(), indent=1)),
}


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "s.csv").write_bytes(text.encode())
        return read_states(tmp_path / "s.csv", SENSORS)

    return read


@pytest.mark.parametrize("writer", WRITERS)
def test_what_numpy_and_pandas_write_is_read_back(tmp_path, writer):
    WRITERS[writer](path := tmp_path / ("s.xlsx" if writer == "workbook" else "s.csv"))
    np.testing.assert_array_equal(read_states(path, SENSORS), STATES)


@pytest.mark.parametrize(
    "text",
    [
        "event\tt\tangle\tspeed\treward\nstart\t0\t0.25\t1.5\t-1\n\t1\t-3\t1234.5\t-1\n",
        'note,t,angle,speed,remark\n"stall, cold",0,0.25,1.5,\nok,1,-3,1234.5,"two\nlines"\n',
        "Run 3\nRate;1000\n\nOBS 1;Angle\n1,5;0,25\n;;\n1.234,5;\u22123\n",
        "# by hand\nTitle\n0.25, 1.5,\n# more\n-3, 1234.5,\n",
        "#,angle,speed\n#1,0.25,1.5\n#2,-3,1234.5",
        "angle,speed\n0.25,1.5\nangle,speed\n-3,1234.5",
    ],
)
def test_a_table_as_people_save_it(read, text):
    np.testing.assert_array_equal(read(text), STATES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1\n0.25,1.5\n", "line 1 could be a state, or pandas'"),
        ("speed,angel\n1.5,0.25\n", "line 1: .*must name each sensor once"),
        ("# speed,angel\n1.5,0.25\n", "line 1: .*must name each sensor once"),
        ("#N/A,1.5\n0.25,1.5\n", "line 1: this is neither"),
        ("0.25\n0.25,1.5\n", "line 1: this is neither"),
        ("0.25,1.5\n#DIV/0!,1.5\n", "line 2: the value '#DIV/0!' is not a number"),
        ("angle,speed\n0.25,1.5\n,1.5\n", "line 3: the value '' is not a number"),
        ("angle,speed\n0,25,1,5\n", "line 2: 4 cells"),
        ("angle;speed\n0,25;1.500\n", "line 2: .*decimal or grouped thousands"),
        ('angle,speed,note\n0.25,1.5,"a\n1,2,b\n3,4,"c\n', "line 2: a quote opens"),
        ("t,angle,speed\n0,0.25,1.5\nTotal,0.25,1.5\n", "line 3: 'Total' looks like a summary"),
        ("[[1, 2, 3]]", "rows of 2 numbers"),
        ("", "give 2 numbers"),
    ],
)
def test_what_could_be_misread_is_refused_by_line(read, text, message):
    with pytest.raises(ExportError, match=message):
        read(text)


def test_the_limits_are_named(read, monkeypatch):
    with pytest.raises(ExportError, match="limit of 1,000,000 lines"):
        read("0,0\n" * 8_000_000)
    monkeypatch.setattr(states_file, "MAX_NUMBERS", 10)
    for text in ("0,0\n" * 9, json.dumps([[0, 0]] * 9)):
        with pytest.raises(ExportError, match="10 numbers"):
            read(text)
