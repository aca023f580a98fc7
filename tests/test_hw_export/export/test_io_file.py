from pathlib import Path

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
    "utf-16 without a mark": YAML.encode("utf-16-be"),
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
    "merge key": YAML.replace("- {name: pot", "- &adc {name: pot").replace("10, signed: false", "10, <<: *adc"),
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_as_people_save_it_gives_the_same_ports(ports, form):
    assert ports(SAME[form]) == PORTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace("offset", "ofset"), "line 1: .*Did you mean 'offset'"),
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
        (b"PK\x03\x04", "workbook"),
        (YAML.replace("0.004", "1,5"), "line 6: .*decimal point"),
        (YAML.replace("bits: 16", "bits: 16, bits: 8"), "line 4: 'bits' is given twice"),
        (YAML.replace("outputs", "outptus"), "line 5: the section"),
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


def test_a_foreign_column_is_passed_over_only_beside_all_the_known_ones(ports):
    wired = CSV.replace("\n", ",J1\n").replace("J1", "connector", 1)
    with pytest.warns(ExportWarning, match="line 1: the column 'connector' is ignored"):
        assert ports(wired) == PORTS
    with pytest.raises(ExportError, match="line 1: the field 'zero' is unknown"):
        ports(CSV.replace("offset", "zero"))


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


@given(circuit=circuits(), suffix=st.sampled_from([".csv", ".yml"]), kind=st.sampled_from(["int", "float32"]))
def test_a_template_reads_back_as_the_same_ports(circuit, suffix, kind, tmp_path_factory):
    path = tmp_path_factory.mktemp("template") / f"io{suffix}"
    interface = build_interface(circuit, kind, obs_bits=10, action_bits=7)
    write_template(path, circuit, interface)
    assert build_interface(circuit, kind, io=path) == interface
    with pytest.raises(ExportError, match="exists already"):
        write_template(path, circuit, interface)
