import pytest

from hw_export import ExportError, ExportWarning
from hw_export.files.text import read_text

pytestmark = pytest.mark.filterwarnings("error::hw_export.ExportWarning")
# Short files are where a statistical guess goes wrong.
NAMES = ["°C", "µA", "Größe", "Öl", "é", "m/s²", "±5V", "€"]


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "a.csv").write_bytes(data)
        return read_text(tmp_path / "a.csv", 1 << 20)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_unicode_is_read_as_written(read, encoding):
    for name in [*NAMES, "θ", "角度"]:
        assert read(f"a\r\n{name}\rb\n".encode(encoding)) == f"a\n{name}\nb\n"


@pytest.mark.parametrize("name", NAMES)
def test_what_is_not_unicode_is_windows_1252(read, name):
    with pytest.warns(ExportWarning, match="line 2: .* was read as Windows-1252"):
        assert read(f"a\r\n{name},12".encode("cp1252")) == f"a\n{name},12"


@pytest.mark.parametrize("data", ["a,b".encode("utf-16-le"), "速度、角度".encode("cp932"), b"\xd0\xcf\x11\xe0\0\0"])
def test_any_other_bytes_are_refused(read, data):
    with pytest.raises(ExportError, match=r"encoding that it does not name\. Save it as UTF-8"):
        read(data)
