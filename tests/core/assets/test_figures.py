"""The figures of curves that were drawn up for their answers to be plain."""

import pytest

from bridge.core.assets.figures import compared, figures_of, is_beyond, limit_of
from tests.support.plant import ICON, LIBRARY

ICON_TESTS, IMVS_TESTS = (LIBRARY.profiles[name].tests for name in (ICON, "biffi-imvs2000"))


def curve(header, step=1, x_unit="%", **series):
    listed = [
        {
            "key": key,
            "unit": unit,
            "values": values,
            "x": {"unit": x_unit, "values": range(0, step * len(values), step)},
        }
        for key, (unit, values) in series.items()
    ]
    return {"header": {key: {"value": value, "unit": "bar"} for key, value in header.items()}, "series": listed}


def values(test, drawn):
    return {key: figure["value"] for key, figure in figures_of(test, drawn).items()}


@pytest.mark.parametrize(("key", "break_out", "seating"), [("opening", 70, 45), ("closing", 45, 70)])
def test_a_torque_curve_is_by_position_so_closing_breaks_out_at_its_end(key, break_out, seating):
    torque = [50, 70, *[40] * 9, *[20] * 39, 99, *[20] * 39, *[30] * 10, 45]
    found = values(ICON_TESTS[key], curve({"stroke_time": 31}, torque=("%", torque)))
    assert found == {"stroke_time": 31, "break_out_torque": break_out, "running_torque": 21, "seating_torque": seating}


def test_travel_that_was_not_reached_has_no_time():
    elapsed = [0.1, 0.3, *[1.0] * 50, *[0.0] * 49]
    assert values(ICON_TESTS["fail_safe"], curve({}, stroke=("s", elapsed))) == {
        "stroke_time": None,
        "break_out_time": 0.3,
    }


def test_a_partial_stroke_is_timed_out_and_back_without_its_pause():
    position = [100, 100, 95, 90, 80, 80, None, 80, 85, 90, 95, 100, 100]
    drawn = curve({"break_time": 450, "break_pressure": 4.5}, 500, "ms", position=("%", position))
    expected = {"stroke_time": 2.0, "return_time": 2.0, "break_out_time": 0.45, "break_out_pressure": 4.5}
    assert values(IMVS_TESTS["pst"], drawn) == expected


@pytest.mark.parametrize("position", [[], [None] * 3, [100, 100], [100, 80, 80]])
def test_a_valve_that_did_not_come_back_has_no_return_time(position):
    drawn = curve({"break_time": None, "break_pressure": None}, 500, "ms", position=("%", position))
    assert values(IMVS_TESTS["pst"], drawn)["return_time"] is None


def test_pressures_are_taken_by_position():
    series = {"position": ("%", [100, 95, 70, 30, 5, 0, 0]), "p1_p2": ("bar", [6, 5, 4, 2, 1, 0, 0])}
    drawn = curve({"travel_time": 3000, "break_time": 1, "break_pressure": 5}, 500, "ms", **series)
    found = values(IMVS_TESTS["closing"], drawn)
    assert (found["running_pressure"], found["seating_pressure"], found["stroke_time"]) == (3, 1, 3)


@pytest.mark.parametrize(
    ("own", "base", "change"),
    [
        ((2.5, "s"), (2, "s"), 25),
        ((-3, "bar"), (-2, "bar"), -50),
        ((87.02, "psi"), (5, "bar"), 20),
        ((1, "s"), (0, "s"), None),
        ((1, "bar"), (1, None), None),
        ((None, "s"), (1, "s"), None),
    ],
)
def test_the_change_is_in_percent_of_the_baseline(own, base, change):
    figure, baseline = ({"f": dict(zip(("value", "unit"), pair, strict=True))} for pair in (own, base))
    assert compared(figure, baseline)["f"]["change"] == change


@pytest.mark.parametrize(
    ("value", "base", "beyond"), [(13, 10, True), (7, 10, True), (12, 10, False), (4, 3, False), (5, 3, True)]
)
def test_one_step_of_the_devices_resolution_is_no_warning(value, base, beyond):
    figure = ICON_TESTS["opening"].figures[0]
    found = compared({"f": {"value": value, "unit": "s"}}, {"f": {"value": base, "unit": "s"}})["f"]
    assert is_beyond(figure, found, 20) is beyond


def test_the_devices_limit_wins_and_then_the_more_exact_key():
    test = ICON_TESTS["pst"]
    figure, exact = test.figures[0], {"stroke_time": 5, "pst/stroke_time": 7}
    tables = ({}, {}), ({}, exact), ({"stroke_time": 9}, exact)
    assert [limit_of(test, figure, *pair) for pair in tables] == [20, 7, 9]
