import csv
import io
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.core.documents import values
from bridge.core.documents.cells import Plain, csv_text, guard, unguard
from bridge.core.documents.set_files import MAX_BYTES, load_set
from bridge.profiles.codecs import ValueType
from bridge.profiles.model import Spec
from bridge.reports.plot import curve_svg
from bridge.toml_input import InputError, decode
from tests.support.cabinet import LIBRARY

START = "path,value,unit\nexport/format,1\nidentity/profile,abb-fsm4000\n"
SET = START + "parameters/qmax,1200.5,m³/h\nparameters/flow_unit,19 (m3/h)\nparameters/unit_name,'-kL\n"


def load(tmp_path, content, name="set.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return {path: entry.value for path, entry in load_set(tmp_path / name, LIBRARY).entries.items()}


@pytest.mark.parametrize(
    "content",
    [
        SET,
        SET.encode("utf-8-sig"),
        SET.encode("cp1252"),
        SET.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "sep=;\nFlow meter, hall 2\n\n" + SET.replace(",", ";").replace("1200.5", "1.200,5") + ";;\nchecked by me\n",
        SET.replace("path,value", " Path , VALUE ").replace("1200.5", '"1,200.5"').replace("19 (m3/h)", "m3/h"),
        SET.replace("1200.5", "1.2005E+03").replace("19 (m3/h)", "19.0"),
    ],
)
def test_what_spreadsheets_save_is_read_alike(tmp_path, content):
    expected = {"parameters/qmax": 1200.5, "parameters/flow_unit": 19, "parameters/unit_name": "-kL"}
    assert load(tmp_path, content) == {"identity/profile": "abb-fsm4000", **expected}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (START + 'parameters/qmax,"1,200"', 'line 4: "parameters/qmax": "1,200" could be 1200 or a fraction'),
        (START.replace(",", ";") + "parameters/qmax;1.200", "could be 1200 or a fraction"),
        (START + "parameters/qmax,1,5,m³/h", "line 4: more cells than columns"),
        (START + "parameters/qmax,much", "not a number"),
        (START + "parameters/qmax", "cut short"),
        (START + "parameters/qmx,1", 'did you mean "parameters/qmax"'),
        (START + "parameters/qmax,1\nparameters/qmax,2", "twice"),
        (START + 'parameters/unit_name,"kL\nparameters/qmax,2', "check its quotes"),
        (START + "parameters/flow_unit,24 (m3/h)", '24 is "l/s", not "m3/h"'),
        (START.replace("format,1", "format,2"), "reads format 1"),
        (START.replace("abb-", "ab-"), 'did you mean "abb-fsm4000"'),
        ('{"format": 1, "kind": "curve"}', "not parameters"),
        ('{"format": 1,\n "points": [,]}', "line 2"),
        ("", "not a parameter set"),
        (b"PK\x03\x04", "save it as CSV"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        pytest.param(" " * (MAX_BYTES + 1), "larger than the limit", id="large"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, content)
    assert cause in str(refusal.value)


@given(st.text(st.sampled_from("=+-@'\";,\\xn0 \t\r\n\x00\x1a\x1b\x85\xa0é"), max_size=8))
def test_any_text_stays_text_and_comes_back_unchanged(text):
    saved = csv_text([["a", Plain(guard(text, exact=True))]])
    for delimiter in ",;":
        cells = [cell for row in csv.reader(io.StringIO(saved), delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(("=", "+", "-", "@"))]
    [[_, cell]] = csv.reader(io.StringIO(decode(saved.encode())))
    assert unguard(cell.strip()) == text


def test_a_number_that_is_also_another_options_label_is_not_guessed():
    poles = Spec(name="Poles", type=ValueType.ENUM, options={0: "2", 1: "4", 2: "6"})
    assert [values.parse(poles, text) for text in ("1", "4", "0 (2)")] == [1, "4", 0]
    with pytest.raises(ValueError, match=r'write "2 \(6\)" or "0 \(2\)"'):
        values.parse(poles, "2")


@pytest.mark.parametrize("samples", [[], [5], [None, None], [3e38, None, -3e38], [1e-9, 2e-9]])
def test_any_curve_makes_a_well_formed_picture(samples):
    axis = {"name": "t", "unit": "s", "values": list(range(len(samples)))}
    series = {"name": "<script>", "unit": "\x00&", "x": axis, "values": samples}
    picture = ElementTree.fromstring(curve_svg({"time": "", "header": {}, "series": [series]}, "</text>"))
    assert {"</text>", r"<script> (\x00&)"} <= {element.text for element in picture}
    assert "nan" not in "".join(element.get("d", "") for element in picture)
