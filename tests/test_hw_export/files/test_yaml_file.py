import collections
import json

import pytest
import yaml
from hypothesis import given, strategies as st

from hw_export import ExportError
from hw_export.files.yaml_file import read_yaml

pytestmark = pytest.mark.filterwarnings("error::hw_export.ExportWarning")


def doubling(first, step, levels=40):
    return f"a0: &a0 {first}\n" + "".join(f"a{i + 1}: &a{i + 1} {step.replace('*', f'*a{i}')}\n" for i in range(levels))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.yml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_yaml(tmp_path / "a.yml", **options)

    return read


@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
        lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.text("abc1 :"), inner),
        max_leaves=12,
    )
)
def test_what_yaml_dumps_reads_back(tmp_path_factory, value):
    path = tmp_path_factory.mktemp("yaml") / "a.yml"
    path.write_text(yaml.dump(collections.OrderedDict(one=value, again=value, text="1e3", kind=dict)))
    assert read_yaml(path, dumped=True).data == {"one": value, "again": value, "text": "1e3", "kind": "builtins.dict"}


def test_values_mean_what_people_mean(read):
    text = "---\na:\t[1e6, '1e6', 010, 12:00:00, 2024-01-02, !!float 3, .inf]\nb:\n\tc:\xa0no\n---\n"
    assert read(text).data == {"a": [1e6, "1e6", 10, "12:00:00", "2024-01-02", 3.0, float("inf")], "b": {"c": False}}


def test_words_are_booleans_only_as_they_always_were(read):
    text = "[yes, No, ON, off, True, y, n, 'no', oN, 0x10, 1_000, -.inf, ~, '']"
    assert repr(read(text).data) == repr(yaml.safe_load(text))


def test_json_is_read_as_json(read):
    assert read(json.dumps({"a": "arm \U0001f9be", "b": 1e-7})).data == {"a": "arm \U0001f9be", "b": 1e-7}


def test_merges_are_those_of_pyyaml_and_values_know_their_lines(read):
    text = "a: &a {x: 1, y: [1]}\nb: &b {<<: *a, x: 2, z: 2}\nc:\n  - z: 3\n    <<: [*b, *a]\n"
    document = read(text)
    assert document.data == yaml.safe_load(text)
    assert (data := document.data)["a"]["y"] is not data["b"]["y"]
    merged = document.entries(lambda key: key.text)["c"].items[0].entries(lambda key: key.text)
    assert [merged[key].place[-6:] for key in "zxy"] == ["line 4", "line 2", "line 1"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        pytest.param(doubling("[1]", "[*, *, *, *]"), "125,000 values", id="aliases"),
        pytest.param(doubling("{x: 1}", "{<<: [*, *, *, *]}"), "125,000 values", id="merges"),
        pytest.param(doubling("x" * 9999, "[*, *]"), "8 MiB of text", id="long text"),
        pytest.param(doubling("[1]", "[*]"), "32 levels", id="deep aliases"),
        pytest.param("[" * 40 + "]" * 40, r"^\S+, line 1: the file passes the limit of 32 levels", id="deep"),
        pytest.param("#" * (1 << 20) + "\n", "limit of 1 MiB", id="large"),
        pytest.param("a: " + "9" * 5000, "line 1: .*YAML int", id="long number"),
        ("a: &a [*a]", "line 1: .*32 levels"),
        ("a: 1\nb: *a", "line 2: .*undefined alias"),
        ("a:\n  b: 1\n\tc: 2", "line 3: .*spaces, not tabs"),
        ("a: 1\nb: 2\na: 3", "line 3: a is given twice"),
        ("a: 1\n---\nb: 2", "line 3: a second document"),
        ("a: [1\nb: 2\n", "line 2: .*starts on line 1"),
        ("a: 1\nb: \x07", "line 2: a control character"),
        ("a: {<<: 1}", "line 1: lines of `field: value` belong here"),
        ("{[1]: 2}", "line 1: this cannot be read"),
        ("a: !!python/object/apply:os.getcwd []", "line 1: this cannot be read"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_by_line(read, text, message):
    with pytest.raises(ExportError, match=message):
        assert read(text).data
