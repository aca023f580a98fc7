import csv
import io
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given, strategies as st
from random_circuits import circuits

from hw_export import ExportError, ExportWarning, load_circuit
from hw_export.ports import Port
from hw_export.ports.io_file import write_template
from hw_export.ports.layout import build_interface

DATA = Path(__file__).parents[2] / "data"
CIRCUIT = load_circuit(DATA / "circuit_v1.json")
YAML = (DATA / "io_v1.yml").read_text()
CSV = """\
direction,index,name,bits,signed,scale,offset
input,0,potentiometer,12,false,0.001,-2.048
input,1,gyro,16,true,-0.0025,0
output,0,pwm,10,false,0.004,-2
"""
PORTS = (
    Port("potentiometer", 0, 12, False, 0.001, -2.048),
    Port("gyro", 12, 16, True, -0.0025, 0.0),
    Port("pwm", 0, 10, False, 0.004, -2.0),
)
GERMAN = CSV.replace(",", ";").replace(".", ",")
LINES = CSV.splitlines(keepends=True)
NOTED = CSV.replace("\n", ",NOTE\n").replace("NOTE", "note", 1)
NAME_FIRST = "".join(",".join([c[2], *c[:2], *c[3:]]) for c in (line.split(",") for line in LINES))


def workbook(cells=(), **sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, text in sheets.items():
        sheet = book.create_sheet(title)
        for row in csv.reader(text.splitlines()):
            typed = {"true": True, "false": False, "": None}
            sheet.append([float(c) if c[-1:].isdigit() else typed.get(c, c) for c in row])
    for where, value in dict(cells).items():
        sheet[where] = value
    book.save(content)
    return content.getvalue()


def archive(size):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("xl/sharedStrings.xml", " " * size)
    return content.getvalue()


pytestmark = pytest.mark.filterwarnings("error::hw_export.ExportWarning")


@pytest.fixture
def ports(tmp_path):
    def read(content, **options):
        path = tmp_path / ("io.yml" if isinstance(content, str) and "inputs" in content.lower() else "io.csv")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        interface = build_interface(CIRCUIT, io=path, **options)
        return interface.inputs + interface.outputs

    return read


SAME = {
    "yaml": YAML,
    "csv": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16 with tabs": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "semicolons and decimal commas": GERMAN,
    "spreadsheet exponent": GERMAN.replace("0,001", "1,00E-03").replace("false", "FALSCH"),
    "separator hint": "sep=;\n" + GERMAN,
    "quoted decimal commas": CSV.replace("0.001", '"0,001"').replace("-2.048", '"-2,0480"'),
    "letter case": CSV.replace("name", "Name").replace("scale", "SCALE (V/LSB)").replace("input", "Input"),
    "yaml letter case": YAML.replace("inputs", "Inputs").replace("bits", "Width").replace("false", "NO"),
    "title and blank rows": "Rig 2, channel name list,,\n\n" + CSV.replace("\n", ",,\n,,,,,,,,\n\n"),
    "spaces": CSV.replace(",", " , ").replace("-", "\u2212").replace(" 12 ", "\xa012.0"),
    "comments": "# name,bits\n" + CSV + "# spare\n",
    "any order": "".join([LINES[0], *LINES[:0:-1]]),
    "no direction or index": "".join(line.split(",", 2)[2] for line in LINES),
    "ratio": YAML.replace("0.004", "4/1000"),
    "tabs in yaml": YAML.replace("  - ", "\t- "),
    "yaml title": "title: rig 2\n" + YAML,
    "mapping": YAML.replace("- {name: ", "").replace(", bits", ": {bits"),
    "comments with quotes and commas": CSV + '# 5" arm,"new\n"# spare, for now",,\n#2 is free, 3 too\n',
    "a row commented out": CSV + "#input,1,old,8,true,1,0\n# output,0,old,8,true,1,0\n",
    "notes of several lines": NOTED.replace("NOTE", '"front\n#2 on connector\n\ninput:\n5"" arm" '),
    "inches in a note": NOTED.replace("NOTE", '5" arm'),
    "notes left off": NOTED.replace(",NOTE", ""),
    "a note first": "note," + LINES[0] + "".join(f"#{i} plug,{line}" for i, line in enumerate(LINES[1:])),
    "letters for booleans": CSV.replace("false", "F").replace("true", "T"),
    "spanish": GERMAN.replace("false", "FALSO").replace("true", "VERDADERO"),
    "russian": GERMAN.replace("false", "ЛОЖЬ").replace("true", "ИСТИНА"),
    "polish": GERMAN.replace("false", "FAŁSZ").replace("true", "PRAWDA"),
    "turkish": GERMAN.replace("false", "YANLIŞ").replace("true", "DOĞRU"),
    "workbook": workbook({"H4": "two\nlines"}, rig="Rig\n\n" + NOTED.replace(",NOTE", "")),
    "a sheet for each direction": workbook(
        Outputs=LINES[0][10:] + LINES[3][7:], Inputs=LINES[0][10:] + LINES[1][6:] + LINES[2][6:]
    ),
    "list of merges": "templates: [&u {signed: no}, &v {<<: *u}]\n" + YAML.replace("signed: false", "<<: [*v]"),
    "empty rows to the end": CSV + ",,,,,,\n" * 65_532,
    "code fence": f"```csv\n{CSV}```\n",
    "wide characters": CSV.replace("0.001", "\uff10\uff0e001").replace("output", "\uff2futput."),
    "merge key": YAML.replace("- {name: pot", "- &adc {name: pot").replace("10, signed: false", "10, <<: *adc"),
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_as_people_save_it_gives_the_same_ports(ports, form):
    assert ports(SAME[form]) == PORTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace("offset", "ofset"), "line 1: .*Did you mean offset"),
        (CSV.replace("0.001", "0,001"), "line 2: 8 cells.*decimal points"),
        (CSV.replace(",true", ""), "line 3: 6 cells"),
        (CSV.replace("-2.048", '"101,325"'), "line 2: .*decimal or grouped thousands"),
        (GERMAN.replace("-2,048", "101.325"), "line 2: .*decimal or grouped thousands"),
        (CSV.replace("0.001", "1 mV"), "line 2: .*not a number"),
        (CSV.replace("0.001", "nan"), "line 2: .*not a number"),
        (CSV.replace("0.001", "1/0"), "line 2: .*not finite"),
        (CSV.replace("0.001", "0.00"), "line 2: the scale is 0"),
        (CSV.replace("0.001", ""), "line 2: .*offset but no scale"),
        (CSV.replace("16", "64"), "line 3: .*from 1 to 32"),
        (CSV.replace("true", "maybe"), "line 3: signed is 'maybe'"),
        (CSV.replace("input,1", "input,2"), "line 3: .*from 0 to 1"),
        (CSV.replace("input,1", "input,0"), "line 3: input 0 is described twice"),
        (CSV.replace("input,1", "input,"), "line 3: .*no index"),
        (CSV.replace("output", "both"), "line 4: the direction"),
        (CSV.replace("gyro", "potentiometer"), "line 3: another channel"),
        ("".join(LINES[1:]), "line 1: no header"),
        (LINES[0], "lists no channels"),
        (b"PK\x03\x04", "not an .xlsx workbook"),
        (NOTED.replace("NOTE", '"5 inch arm', 1), "line 2: a quote opens"),
        (NOTED.replace("NOTE", '"5 inch arm', 2), "line 2: a quote opens"),
        (NOTED.replace("NOTE", '"', 2), "line 2: a quote opens"),
        (NAME_FIRST.replace("pwm", "#pwm"), "line 4 could be a channel or a comment"),
        (NOTED.replace("-2,NOTE", "-2,5"), "line 4: -2,5 could be one number"),
        (CSV.replace("true", "ËÎÆÜ"), "line 3: .*save the file as UTF-8"),
        ("".join([LINES[3], *LINES[:3]]), "line 1 looks like a channel, but it stands above the header"),
        (NOTED.replace("-2.048,NOTE", "-2,048,"), "line 2: 9 cells.*decimal points"),
        (NAME_FIRST.replace("pwm", "#1 pwm").replace(",0.004,-2", ""), "line 4: 5 cells"),
        (CSV.replace("offset", "ADC offset"), "line 1: the field 'ADC offset' is unknown"),
        (CSV.replace("index", "indx"), "line 1: .*Did you mean index"),
        (CSV.replace("signed", "singed"), "line 1: .*Did you mean signed"),
        pytest.param(workbook({"F3": "=1/400"}, rig=CSV), "sheet 'rig', row 3: the scale '=1/400'", id="formula"),
        pytest.param(workbook(rig=CSV, Outputs="pwm,10"), "sheet 'Outputs', row 1: no header", id="no header"),
        pytest.param(workbook(old=CSV, new=CSV), "sheet 'new', row 2: input 0 is described twice", id="two sheets"),
        pytest.param(workbook({f"XFD{i}": 1 for i in range(1, 200)}, rig=CSV), "2,000,000 cells", id="wide sheet"),
        pytest.param(archive(3 << 20), "limit of 1 MiB", id="large workbook"),
        pytest.param(CSV + "#\n" * 20_000, "limit of 20,000 lines", id="long"),
        pytest.param("name,bits" + ",x" * 300, "limit of 256", id="wide"),
        (YAML.replace("0.004", "1,5"), "line 6: .*decimal point"),
        (YAML.replace("bits: 16", "bits: 16, bits: 8"), "line 4: bits is given twice"),
        (YAML.replace("outputs", "outptus"), "line 5: .*Did you mean outputs"),
        (YAML.replace("0}", "0"), r"line \d: this is not YAML"),
        (YAML.replace("  - {name: gyro", "#"), "line 3: the file lists 1 inputs, but the circuit has 2"),
        (YAML.replace("potentiometer", "speed"), "line 3: 'speed' is input 1"),
        (YAML.replace("gyro", "gyro, lsb: 16"), "line 4: .*lsb at 12"),
        (YAML.replace("version: 1", "version: 2"), "line 1: .*upgrade"),
    ],
)
def test_a_mistake_is_named_with_its_line(ports, content, message):
    with pytest.raises(ExportError, match=message):
        ports(content)


@pytest.mark.parametrize("spelling", ["101325.5", '"101,325.5"', '"101.325,5"', "101 325.5", "1.013255E5"])
def test_grouped_thousands(ports, spelling):
    with pytest.warns(ExportWarning):
        assert ports(CSV.replace("-2.048", spelling))[0].offset == 101_325.5


def test_yaml_is_told_by_its_name_or_by_its_sections(tmp_path):
    (tmp_path / "io.txt").write_text(YAML, encoding="utf-16")
    assert build_interface(CIRCUIT, io=tmp_path / "io.txt").inputs == PORTS[:2]
    with pytest.raises(ExportError, match=r"If it is YAML, end its name in \.yml"):
        build_interface(CIRCUIT, io=(tmp_path / "io.txt").rename(tmp_path / "io.csv"))


def test_a_foreign_column_is_passed_over_only_beside_all_the_known_ones(ports):
    wired = CSV.replace("\n", ",J1\n").replace("J1", "connector", 1)
    with pytest.warns(ExportWarning, match="line 1: the column 'connector' is ignored"):
        assert ports(wired) == PORTS
    with pytest.raises(ExportError, match="line 1: the field 'zero' is unknown"):
        ports(CSV.replace("offset", "zero"))


@pytest.mark.parametrize("title", ["Pin", "ADC channel", "Signal", "Channel"])
def test_wiring_columns_are_passed_over(ports, title):
    for table in (CSV, CSV.replace(",signed", "").replace(",false", "").replace(",true", "")):
        with pytest.warns(ExportWarning) as caught:
            read = ports(table.replace("\n", ",3\n").replace(",3\n", f",{title}\n", 1))
        assert str(caught[0].message).endswith(f"line 1: the column {title!r} is ignored.")
        assert [replace(port, signed=True) for port in read] == [replace(port, signed=True) for port in PORTS]


def test_a_column_of_row_numbers_is_no_comment(ports):
    with pytest.warns(ExportWarning, match="the column '#' is ignored"):
        assert ports("".join(f"{number or '#'},{line}" for number, line in enumerate(LINES))) == PORTS


@pytest.mark.parametrize("name", ["##old", "## old", "#obs_1", "#gyro"])
def test_a_row_that_is_plainly_commented_out_does_not_stop_a_partial_file(ports, name):
    inputs = "".join(NAME_FIRST.splitlines(keepends=True)[:3])
    assert ports(f"{inputs}{name},input,1,8,true,1,0\n")[:2] == PORTS[:2]


@pytest.mark.parametrize("cell", ["#1 encoder", '"#pwm"', '"# of turns"'])
def test_a_name_may_start_with_a_hash(ports, cell):
    assert ports(NAME_FIRST.replace("pwm", cell))[2] == replace(PORTS[2], name=cell.strip('"'))
    after_a_blank = "note" + "".join("\t" + line.replace(",", "\t") for line in NAME_FIRST.splitlines(keepends=True))
    assert ports(after_a_blank.replace("pwm", cell.strip('"')))[2].name == cell.strip('"')


def test_a_sheet_that_is_passed_over_is_named(ports):
    with pytest.warns(ExportWarning, match="sheet 'plan' has no header"):
        assert ports(workbook(rig=CSV, plan="to do")) == PORTS


def test_a_name_that_depends_on_the_code_page_is_named(ports):
    with pytest.warns(ExportWarning, match="line 3: '°/s.* was read as Windows-1252"):
        assert ports(CSV.replace("gyro", "gyro °/s").encode("cp1252"))[1].name == "gyro °/s"


@given(st.lists(st.text('#",;\n a1', max_size=8), min_size=3, max_size=3), st.booleans())
def test_no_note_can_hide_a_row(tmp_path_factory, notes, quoted):
    path = tmp_path_factory.mktemp("notes") / "io.csv"
    cells = ['"{}"'.format(note.replace('"', '""')) if quoted else note for note in notes]
    path.write_text(NOTED.replace("NOTE", "{}").format(*cells))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            interface = build_interface(CIRCUIT, io=path)
    except ExportError as error:
        assert not quoted and ", line " in str(error)
    else:
        assert interface.inputs + interface.outputs == PORTS


@pytest.mark.parametrize("name", ["=SUM(1)", "-Z accel", "+5V drive", "@home", "'=x", "'a", "-5", "#1"])
def test_a_template_starts_no_formula(ports, tmp_path, name):
    circuit = replace(CIRCUIT, sensors=(replace(CIRCUIT.sensors[0], name=name), CIRCUIT.sensors[1]))
    write_template(tmp_path / "new.csv", circuit, build_interface(circuit))
    text = (tmp_path / "new.csv").read_text()
    assert not any(row[key][0] in "=+-@" for row in csv.DictReader(text.splitlines()) for key in ("name", "note"))
    assert ports(text)[0].name == name


def test_what_the_file_leaves_out_is_chosen_as_usual(ports):
    usual = build_interface(CIRCUIT, obs_bits=8)
    angle, speed, torque = ports("inputs:\n  - {name: speed, signed: no}", obs_bits=8)
    assert (angle, torque) == (usual.inputs[0], usual.outputs[0])
    assert (speed.signed, speed.scale, speed.value(128)) == (False, usual.inputs[1].scale, 0)


def test_float32_sensors_take_names_but_no_scale(ports):
    assert ports("inputs: [{name: 'no'}, {name: on}]", kind="float32")[1] == Port("on", 32, 32, False)
    with pytest.raises(ExportError, match=r"line 3: .*float32"):
        ports(YAML, kind="float32")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("-2.048", "5", "line 2: .*in training"), ("-0.0025", "25", "line 3: .*one step"), ("0.004", "0.002", "saturate")],
)
def test_a_word_that_cannot_carry_its_channel_is_warned_of(ports, old, new, message):
    with pytest.warns(ExportWarning, match=message):
        ports(CSV.replace(old, new))


@pytest.mark.filterwarnings("error")
def test_a_word_that_ends_one_step_short_of_its_sensors_bound_is_not_warned_of(tmp_path):
    circuit = load_circuit(Path(__file__).parents[3] / "examples" / "tiny.json")
    cosine = replace(circuit.sensors[0], low=-1.0, high=1.0, mean=0.7, std=0.6)
    (tmp_path / "io.yml").write_text("inputs: [{index: 0, bits: 12, signed: true, scale: 1/2048}]")
    interface = build_interface(replace(circuit, sensors=(cosine, *circuit.sensors[1:])), io=tmp_path / "io.yml")
    assert interface.inputs[0].span == [-1, 2047 / 2048]


@given(circuit=circuits(), suffix=st.sampled_from([".csv", ".yml"]), kind=st.sampled_from(["int", "float32"]))
def test_a_template_reads_back_as_the_same_ports(circuit, suffix, kind, tmp_path_factory):
    path = tmp_path_factory.mktemp("template") / f"io{suffix}"
    interface = build_interface(circuit, kind, obs_bits=10, action_bits=7)
    write_template(path, circuit, interface)
    assert build_interface(circuit, kind, io=path) == interface
    with pytest.raises(ExportError, match="exists already"):
        write_template(path, circuit, interface)
