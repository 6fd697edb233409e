import csv
import io
import json
from xml.etree import ElementTree

import pytest

from tests.support.cabinet import FSM, ICON, IMVS, device

TRAVEL = "parameters/pst_travel"


def rows_of(file):
    return list(csv.DictReader(io.StringIO(file.read_text("utf-8-sig"))))


def a_set(cabinet, profile, device_type, revision, *rows):
    file = cabinet.folder / "set.csv"
    identity = f"identity/profile,{profile}\nidentity/device_type,{device_type}\nidentity/device_revision,{revision}"
    file.write_text("\n".join(["path,value,unit", "export/format,1", identity, *rows]))
    return file


def icon_set(cabinet, *rows, revision=2):
    return a_set(cabinet, ICON, 0xB77E, revision, *rows)


def written(cabinet):
    return [record["path"] for record in cabinet.trail() if record["status"] == "Good"]


def test_a_saved_set_brings_a_changed_device_back(cabinet):
    valve = cabinet.configure(device(long_tag="=cmd|'/c calc'!A1\r\x1b"))
    hostile = {"valve_tag": "=1+1", "valve_manufacturer": " A\\n;@", "valve_break_torque": "007"}
    for key, text in hostile.items():
        valve[f"parameters/{key}"] = text
    before = {path: valve[path] for path in (*(f"parameters/{key}" for key in hostile), TRAVEL, "variables/esd_action")}
    assert cabinet.on_device("export", "-o", "a.csv", "-o", "a.json").status == 0
    rows = {row["path"]: row for row in rows_of(cabinet.folder / "a.csv")}
    assert rows["identity/long_tag"]["value"] == r"'=cmd|'/c calc'!A1\r\x1b"
    assert not [cell for row in rows.values() for cell in row.values() if cell.startswith(("=", "+", "@", "\t"))]
    assert not [path for path in rows if "password" in path or "commands" in path]
    assert cabinet.run("compare", "a.csv", "a.json", "--all").status == 0

    for path, value in before.items():
        valve[path] = "x" if isinstance(value, str) else value + 1
    compared = cabinet.on_device("compare", "a.json", "--json")
    assert (compared.status, {d["path"] for d in compared.json["differences"]}) == (1, before.keys())
    restored = cabinet.on_device("restore", "a.csv", typed="y\n")
    assert restored.status == 0, restored.err
    assert {path: valve[path] for path in before} == before
    assert sorted(written(cabinet)) == sorted(before)


def test_a_cached_export_asks_for_what_the_service_lacks(cabinet):
    cabinet.configure(device(FSM))
    cabinet.serve()
    points = {point["path"]: point for point in cabinet.on_device("export", "--cached", "--json").json["points"]}
    assert (points["parameters/qmax"]["value"], points["parameters/qmax"]["unit"]) == (100, "m³/h")
    assert {point["quality"] for point in points.values()} == {"Good"}


def test_a_dry_run_lists_the_changes_and_no_answer_but_yes_makes_them(cabinet):
    valve = cabinet.configure()
    file = icon_set(cabinet, f"{TRAVEL},15", "parameters/pst_pause," + str(valve["parameters/pst_pause"]))
    dry = cabinet.on_device("restore", file, "--dry-run")
    assert (dry.status, dry.out.splitlines()[1].split()) == (0, [TRAVEL, "10", "%", "15", "%"])
    assert cabinet.on_device("restore", file).status == 2
    assert cabinet.on_device("restore", file, typed="n\n").status == 1
    assert cabinet.trail() == []


def test_commands_calibration_addresses_and_passwords_are_never_restored(cabinet):
    cabinet.configure()
    never = ["variables/commands,8", "variables/position_request,3", "parameters/input_4_ma,700"]
    never += ["identity/polling_address,5", "identity/tag,NEW", "parameters/password,user1234"]
    assert cabinet.on_device("restore", icon_set(cabinet, *never, f"{TRAVEL},15"), "--yes").status == 0
    assert [record["path"] for record in cabinet.trail()] == [TRAVEL]


def test_a_set_that_does_not_fit_is_refused_whole(cabinet):
    cabinet.configure()
    for make, cause in (
        (lambda: icon_set(cabinet, f"{TRAVEL},15", revision=3), "device revisions are 3 and 2"),
        (lambda: a_set(cabinet, "biffi-icon3000-r1", 0xB77E, 1), "profiles are"),
        (lambda: icon_set(cabinet, "parameters/pst_pause,3", f"{TRAVEL},41"), "from 5 to 40"),
        (lambda: icon_set(cabinet, "parameters/pst_pause,3", f"{TRAVEL},15,mm"), "Nothing is converted"),
    ):
        result = cabinet.on_device("restore", make(), "--yes")
        assert (result.status, cause in result.err) == (2, True), result.err
    assert cabinet.trail() == []


def test_a_unit_is_restored_before_the_values_that_are_in_it(cabinet):
    meter = cabinet.configure(device(FSM))
    file = a_set(cabinet, FSM, 29, 0, "parameters/qmax,20,l/s", "parameters/flow_unit,l/s")
    unit = cabinet.on_device("restore", file, "--yes", "--json")
    assert unit.status == 0, unit.err
    assert (written(cabinet), meter["parameters/qmax"]) == (["parameters/flow_unit", "parameters/qmax"], 20)


def test_a_value_is_not_written_in_another_unit(cabinet):
    meter = cabinet.configure(device(FSM))
    file = a_set(cabinet, FSM, 29, 0, "parameters/qmax,20,l/s", "parameters/language,0")
    result = cabinet.on_device("restore", file, "--yes")
    assert (result.status, "Nothing is converted" in result.err, meter["parameters/qmax"]) == (1, True, 100)


@pytest.mark.parametrize(("now", "saved"), [(0, 1), (1, 0)])
def test_a_parameter_is_written_while_its_condition_holds(cabinet, now, saved):
    valve = cabinet.configure()
    valve["parameters/logger_mode"] = now
    file = icon_set(cabinet, f"parameters/logger_mode,{saved}", "parameters/memory_mode,1")
    assert cabinet.on_device("restore", file, "--yes").status == 0
    assert (valve["parameters/logger_mode"], valve["parameters/memory_mode"]) == (saved, 1)


def test_a_device_that_falls_silent_leaves_no_file(cabinet):
    meter = cabinet.configure(device(FSM), serial=True)
    cabinet.line.watch = lambda sent: setattr(meter, "silent", len(meter.requests) > 5)
    result = cabinet.on_device("export", "-o", "a.csv")
    assert (result.status, "no answer came" in result.err, list(cabinet.folder.glob("*.csv"))) == (1, True, [])


def test_a_curve_is_the_same_as_csv_json_and_plot(cabinet):
    cabinet.configure(keys="")
    assert (
        cabinet.on_device("export", "fst_curve", "direction=Close", "-o", "c.csv", "-o", "c.json", "-o", "c.svg").status
        == 0
    )
    saved = json.loads((cabinet.folder / "c.json").read_text())
    [series] = saved["series"]
    lines = (cabinet.folder / "c.csv").read_text("utf-8-sig").splitlines()
    heads, *table = csv.reader(line for line in lines if not line.startswith("#"))
    assert (saved["format"], lines[0], heads) == (1, "# format,1", ["Position (%)", "Torque (%)"])
    assert [(float(x), float(y)) for x, y in table] == list(zip(series["x"]["values"], series["values"], strict=True))
    *_, line = ElementTree.parse(cabinet.folder / "c.svg").iter("{http://www.w3.org/2000/svg}path")
    heights = [-float(point.split(",")[1]) for point in line.get("d").strip("M").removesuffix("h0").split()]
    assert len(heights) == len(table)
    assert heights.index(max(heights)) == series["values"].index(max(series["values"]))
    again = cabinet.on_device("export", "fst_curve", "-o", "c.svg")
    assert (again.status, "--force" in again.err) == (2, True)


def test_a_log_has_its_codes_in_words_and_no_plot(cabinet):
    cabinet.configure()
    assert "12,Lost Phase" in cabinet.on_device("export", "alarm_log", "limit=1").out
    assert cabinet.on_device("export", "alarm_log", "-o", "log.svg").status == 2


def test_a_curve_that_must_be_selected_needs_a_yes(cabinet):
    cabinet.configure(device(IMVS))
    assert cabinet.on_device("export", "curve").status == 2
    assert cabinet.trail() == []
