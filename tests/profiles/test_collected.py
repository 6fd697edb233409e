"""`[tests]` and `[logs]` in a profile of one's own."""

import pytest

from bridge.profiles.library import load_profile
from bridge.toml_input import InputError
from tests.support.profile_files import to_toml

TEST = {"name": "Mine", "upload": "read_pst_curve", "baseline": 0, "latest": 1}
FIGURE = {"name": "Time", "field": "t_pst"}


def load(folder, **tables):
    file = folder / "mine.toml"
    file.write_text(to_toml({"extends": "biffi-icon3000-r2", "device": {"name": "mine"}, **tables}))
    return load_profile(file)


def test_a_test_replaces_the_inherited_one_and_brings_its_points(tmp_path):
    profile = load(tmp_path, tests={"pst": TEST | {"figures": {"out": FIGURE}}})
    own = {point.path: point.unit for point in profile.points if point.path.startswith("tests/pst/")}
    units = {"time": None, "out": "s", "out_change": "%", "warning": None, "overdue": None}
    assert own == {f"tests/pst/{key}": unit for key, unit in units.items()}


def test_a_profile_that_replaces_an_upload_goes_without_the_inherited_test(tmp_path):
    header = [{"command": 150, "fields": {"code": {"offset": 0, "name": "Code", "type": "u8"}}}]
    profile = load(tmp_path, uploads={"read_pst_curve": {"name": "Other", "header": header}})
    assert list(profile.tests) == ["fail_safe", "opening", "closing"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"upload": "open"}, 'there is no upload "open"'),
        ({"upload": "read_alarm_log"}, 'needs "series"'),
        ({"latest": 0}, "must be below"),
        ({"latest": 99}, "99"),
        ({"after": ["parameters/password"]}, "write-only"),
        ({"after": ["tests/pst/time"]}, "there is no point"),
        ({"result": "result"}, "go together"),
        ({"clock": ["parameters/pst_travel"]}, '"clock" names'),
        ({"count": "parameters/valve_tag"}, "not a number"),
        ({"only": {"drection": 0}}, 'did you mean "direction"'),
        ({"figures": {"warning": FIGURE}}, "cannot be called"),
        ({"figures": {"a": FIGURE | {"series": "stroke"}}}, 'a "field", or a "series"'),
        ({"figures": {"a": FIGURE | {"field": "time"}}}, "not a number"),
        ({"figures": {"a": {"name": "A", "series": "stroke", "range": [5, 1]}}}, "lower end first"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, change, message):
    with pytest.raises(InputError) as refused:
        load(tmp_path, tests={"mine": TEST | change})
    (problem,) = refused.value.problems
    assert "tests.mine" in problem and message in problem
