import math

import numpy as np
import openpyxl
import pandas as pd
import pytest

import zoo
from helpers import reference_file
from zoo import InputError
from zoo.data.formats import delimited
from zoo.data.layout import Layout
from zoo.data.reader import read_observations
from zoo.data.text import read_csv, write_csv
from zoo_models.beam.cards import MODAL, STATIC
from zoo_models.copula.cards import COPULA
from zoo_models.statfem.cards import BAR, OSCILLATOR

PLAIN = "quantity,mode,value,sigma\nfrequency,1,6.6,0.05\nfrequency,2,1041.45,\n"


def read(tmp_path, content, card=MODAL, **layout):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_observations(path, card.schema, Layout(**layout))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace("sigma\n", "sigma\n,-,-,-\n"),
        "Prüfstand 3\n\n".encode("cp1252") + PLAIN.encode(),
        " Quantity , MODE,Value,sigma\n Frequency ,1.0, 6.6,5D-2\n,,,\n# a remark\nFREQUENCY,2,1041.45,NA\n",
        "quantity,mode,value,sigma,unit\nfrequency,1,6.6,0.05,Hz\nfrequency,2,1.04145,,kHz\n",
        f"quantity,mode,value,sigma,unit\nfrequency,1,6.6,0.05,\nfrequency,2,{2 * math.pi * 1041.45},,rad/s\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    frame = pd.DataFrame({"quantity": "frequency", "mode": [1, 2], "value": [6.6, 1041.45], "sigma": [0.05, None]})
    pd.testing.assert_frame_equal(read(tmp_path, content).frame, read_observations(frame, MODAL.schema).frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("quantity,mode,value\n", "no rows"),
        (b"\x89PNG\0\0", "not text"),
        (PLAIN.replace("value", "valeu"), "unknown column 'valeu'. Did you mean 'value'"),
        (PLAIN.replace("sigma", "value"), "'value' appears twice"),
        (PLAIN.replace("frequency,2", "frequncy,2"), "row 3: unknown quantity 'frequncy'. Did you mean 'frequency'"),
        (PLAIN.replace(",2,", ",0,"), "row 3: mode 0"),
        (PLAIN.replace(",2,", ",1.5,"), "row 3: mode 1.5"),
        (PLAIN.replace(",2,", ",,"), "row 3: .*'mode'"),
        (PLAIN.replace("6.6", "abc"), "row 2: value 'abc'"),
        (PLAIN.replace("6.6", "1e999"), "row 2: value '1e999'"),
        (PLAIN.replace("6.6", "-6.6"), "row 2: .*positive"),
        (PLAIN.replace("6.6", "6,6"), "row 2: .*comma"),
        (PLAIN.replace("0.05", "0"), "row 2: sigma must be positive"),
        ("quantity;mode;value\nfrequency;1;1,057\n", "row 2: .*thousands"),
        ("quantity,mode,value,unit\nfrequency,1,6,mm\n", "row 2: the unit 'mm'"),
    ],
)
def test_a_bad_table_is_refused_by_file_row_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read(tmp_path, content)


def test_text_is_no_formula_in_a_spreadsheet_and_comes_back_as_it_was(tmp_path):
    frame = pd.DataFrame({"note": ["=1+1", "@a", "-x", "'=y", "007", "NA"], "value": -0.1 / 3})
    write_csv(frame, tmp_path / "out.csv")
    assert not any(line[0] in "=@-" for line in (tmp_path / "out.csv").read_text().splitlines())
    assert read_csv(tmp_path / "out.csv").to_dict("list") == frame.to_dict("list")


def rows(table):
    return table.compact().to_dict("list")


BAR_RECORD = {"quantity": ["displacement"] * 3, "x": [10, 40, 40], "t": [0.5, 0.5, 1], "value": [1e-3, 2e-3, 3e-3]}


@pytest.mark.parametrize(
    "content",
    [
        "mode,frequency,sigma\n1,6.6,0.05\n2,1041.45,\n",
        "Mode no.;Frequency (kHz);Sigma (Hz)\n1;0,0066;0,05\n2;1,04145;\n",
        "Beam 3, test of 5 May\nMode,Natural frequency,sigma\n-,[HZ],[HZ]\n1,6.6,0.05\n2,1041.45\n",
        "# mode  Frequency (Hz)  sigma\n 1  6.6  0.05\n 2  1041.45\n",
        'mode,frequency,sigma\n1,"6,6","0,05"\n2,"1041,45",\n',
        "quantity,mode,value (kHz),sigma\nfrequency,1,0.0066,5e-5\nfrequency,2,1.04145,\n",
        "mode,frequency,sigma\n1,6.6,0.05\n2,1041.45,\n".encode("utf-16-le"),
    ],
)
def test_the_shapes_that_people_type_give_the_same_table(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content).frame, read(tmp_path, PLAIN).frame)


def test_a_sigma_in_percent_is_a_share_of_its_value(tmp_path):
    assert list(read(tmp_path, "mode,frequency (kHz),sigma (%)\n1,2,0.5\n")["sigma"]) == [10.0]


def test_a_frequency_beside_each_point_of_its_shape_counts_once(tmp_path):
    table = read(tmp_path, "mode,frequency,x (mm),mode shape\n1,6.6,350,0.3\n1,6.6,700,1\n")
    assert rows(table)["quantity"] == ["frequency", "mode_shape", "mode_shape"]
    assert rows(table)["x"][1:] == [0.35, 0.7]


def test_a_column_a_mode_gives_shapes(tmp_path):
    found = rows(read(tmp_path, "x,Mode 1,Mode 2\n0.3,0.2,-0.7\n0.7,1,1\n"))
    assert (found["mode"], found["value"]) == ([1, 2, 1, 2], [0.2, -0.7, 1, 1])


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("Time (ms),displacement x=10 (mm),Displacement at x=4000 cm (mm)\n500,1,2\n1000,,3\n", {}),
        (
            "t,S1 [mm],S2 [mm],battery\n0.5,1,2,ok\n1,NaN,3,low\n",
            {"s1": "displacement x=10", "S2": "displacement x=40", "*": "ignore"},
        ),
    ],
)
def test_a_column_a_sensor_gives_records(tmp_path, content, columns):
    assert rows(read(tmp_path, content, BAR, columns=columns)) == BAR_RECORD


def test_a_column_a_property_keeps_the_users_names_and_converts_mechanical_units(tmp_path):
    found = rows(read(tmp_path, "x (km),E (GPa),Cd (mg/kg),wear (left)\n2,200,1.5,3\n", COPULA))
    assert found == {"quantity": ["E", "Cd", "wear (left)"], "x": [2000] * 3, "value": [2e11, 1.5, 3]}


@pytest.mark.parametrize(
    ("card", "content", "layout", "message"),
    [
        (MODAL, "mode,frequency,sigam\n1,6,1\n", {}, "Did you mean 'sigma'"),
        (MODAL, "mode,frequency (mm)\n1,6\n", {}, "row 2: the unit 'mm'"),
        (MODAL, "mode,frequency (mhz)\n1,6\n", {}, "'mhz' is ambiguous"),
        (MODAL, "mode,frequency (m^9^9^9)\n1,6\n", {}, "unknown unit"),
        (MODAL, "mode,frequency (Hz),unit\n1,6,kHz\n", {}, "row 2: the unit is 'kHz', but its heading"),
        (MODAL, "mode,frequency,x,mode shape,sigma\n1,6,1,1,1\n", {}, "sigma could belong to several"),
        (MODAL, "1,6.6\nmode,frequency\n2,41\n", {}, "row 1: looks like data"),
        (MODAL, "frequency,mode\n6,1\n#DIV/0!,2\n", {}, "row 3: frequency '#DIV/0!'"),
        (MODAL, "specimen,mode,frequency\n#3,1,6\n", {}, "row 2: '#3' could be a name or a comment"),
        (MODAL, "mode;frequency\n1;6,6\n2;1.041\n", {}, "could be decimal or part thousands"),
        (MODAL, "mode;frequency\n2;1.041\n", {"decimal": "comma"}, "row 2: in '1.041'"),
        (MODAL, "mode,frequency\n1,6\n", {"columns": {"freqency": "x"}}, "columns.freqency: .*'frequency'"),
        (BAR, "t,S1\n0,1\n", {}, 'unknown column .S1.*"columns.S1=displacement x=0.5"'),
        (BAR, "t,x,displacement x=3\n0,1,1\n", {}, "x is given twice"),
        (BAR, "t,force\n0,1\n", {"span": (1, 2)}, "no row has a t within"),
        (BAR, "t,force\n0,1\n1,1\n", {"band": (1, 2)}, "evenly spaced"),
        (COPULA, "quantity,x,value,unit\nCd,0,1,%\nCd,1,1,mg/kg\n", {}, "row 3: Cd is in mg/kg here, and in %"),
        (COPULA, "x,E,rock\n0,1,granite\n", {}, "row 2: rock 'granite'.*columns.rock=ignore"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, card, content, layout, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, card, **layout)


def test_a_row_of_totals_is_no_specimen(tmp_path):
    with pytest.raises(InputError, match="row 4: 'Total' looks like a summary"):
        read(tmp_path, "specimen,x,modulus\na,0,1\na,1,2\nTotal,1,3\n", COPULA)


def test_a_propertys_name_may_change_its_case_but_a_symbol_not(tmp_path):
    table = read(tmp_path, "quantity,x,value\nDensity,0,1\nDENSITY,1,2\nE,0,3\ne,0,4\n", COPULA)
    assert list(table["quantity"]) == ["Density", "Density", "E", "e"]


def test_sources_share_their_spellings_and_a_numbered_specimen_stays_whole():
    first = pd.DataFrame({"specimen": [1, None], "x": 0.0, "Modulus": 1.0})
    table = read_observations([first, pd.DataFrame({"x": [1.0], "modulus": 2.0})], COPULA.schema)
    assert (list(table["quantity"]), list(table["specimen"])) == (["Modulus"] * 3, ["1", "", ""])
    with pytest.raises(InputError, match="row 2: the specimen is missing"):
        zoo.run("copula-field", first)


def test_settings_settle_the_decimal_mark_and_the_code_page(tmp_path):
    content = "specimen;mode;frequency\nСтенд;1;1,057\n".encode("cp1251")
    found = rows(read(tmp_path, content, decimal="comma", encoding="cp1251"))
    assert (found["specimen"], found["value"]) == (["Стенд"], [1.057])


def test_records_are_band_passed_without_a_shift_then_cut_and_thinned_sensor_by_sensor():
    t = np.arange(2000) / 1000
    wanted, hum = np.sin(2 * np.pi * 20 * t), np.sin(2 * np.pi * 200 * t) + 3
    frame = pd.DataFrame({"t": t, "strain x=1": wanted + hum, "strain x=2": hum - wanted}).sample(
        frac=1, random_state=0
    )
    table = read_observations(frame, BAR.schema, Layout(band=(10, 40), span=(0.5, 1.5), every=4))
    assert len(table) == 2 * 251
    np.testing.assert_allclose(table["value"], (3 - 2 * table["x"]) * np.sin(2 * np.pi * 20 * table["t"]), atol=2e-3)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    book.save(path)
    return path


def test_a_workbook_gives_its_one_table_and_asks_where_there_are_two(tmp_path):
    table = [["Test 3"], [], ["Mode", "Frequency (Hz)", "sigma"], [1, 6.6, 0.05], [2, "1041.45"]]
    path = workbook(tmp_path / "a.xlsx", Notes=[["steel"]], May=table)
    pd.testing.assert_frame_equal(read_observations(path, MODAL.schema).frame, read(tmp_path, PLAIN).frame)
    workbook(path, May=table, June=table[:4])
    with pytest.raises(InputError, match=r"'May', 'June'.*data\.sheet"):
        read_observations(path, MODAL.schema)
    assert len(read_observations(path, MODAL.schema, Layout(sheet="June"))) == 1
    with pytest.raises(InputError, match="row 2: a formula has no saved result"):
        read_observations(workbook(path, May=[["mode", "frequency", "sigma"], [1, 6.6, "=B2/100"]]), MODAL.schema)


def labview(clock, *segments):
    text = f"LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t.\nX_Columns\t{clock}\n***End_of_Header***\n"
    for start, lines in segments:
        text += f"\t\nChannels\t1\nY_Unit_Label\tkN\nX0\t{start}\nDelta_X\t0.5\n***End_of_Header***\n"
        text += "X_Value\tforce\tComment\n" + lines
    return text


def test_labview_segments_join_unless_their_time_starts_again(tmp_path):
    path = tmp_path / "a.lvm"
    for text in (labview("No", (0, "\t1\n\t2\n"), (1, "\t3\n")), labview("One", (7, "0\t1\n0.5\t2\n1\t3\n"))):
        path.write_text(text)
        found = rows(read_observations(path, BAR.schema))
        assert (found["t"], found["value"]) == ([0, 0.5, 1], [1000, 2000, 3000])
    path.write_text(labview("No", (0, "\t1\n\t2\n"), (0, "\t3\n")))
    with pytest.raises(InputError, match="its time starts again"):
        read_observations(path, BAR.schema)


def test_the_public_tables_load_unedited():
    columns = {"Xloc": "x (km)", "Yloc": "y (km)", "Cd": "Cd", "Ni": "Ni", "*": "ignore"}
    jura = read_observations(reference_file("jura/prediction.csv"), COPULA.schema, Layout(columns=columns))
    assert len(jura) == 2 * 259
    assert jura.frame.loc[1, ["quantity", "x", "y", "value"]].tolist() == ["Ni", 2386, 3077, 21.32]
    layout = Layout(columns={"penetration_m": "x", "qc_MPa": "tip (MPa)", "fs_MPa": "sleeve (MPa)"}, missing=(0,))
    cone = read_observations(reference_file("cpt/cpt2.csv"), COPULA.schema, layout)
    assert (cone["value"][0], cone["value"].min() > 0) == (1700, True)
    layout = Layout(columns={"Acceleration (Trigger)": "acceleration", "Force (Trigger)": "force"})
    hammer = read_observations(reference_file("hammer-test/acceleration.lvm"), OSCILLATOR.schema, layout)
    assert (len(hammer), hammer["t"][-1]) == (2 * 50030, 50029 * 2 / 1e5)
    np.testing.assert_allclose(hammer["value"][:2], [-0.007387 * 9.80665, 0.232147])


def test_a_table_beyond_the_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_split", None)
    with pytest.raises(InputError, match="2,000,000 rows"):
        read(tmp_path, "mode,frequency\n" + "1,6\n" * 2_000_001)


def test_later_files_are_read_as_the_runs_own_were_and_its_config_still_repeats_it(tmp_path):
    data = zoo.simulate("beam-static").data
    own = pd.DataFrame({"pos": 1000 * data["x"], "dial": 1000 * data["value"], "sigma": 1000 * data["sigma"]})
    settings = {"columns.pos": "x (mm)", "columns.dial": "deflection (mm)", "data.every": 2}
    settings |= STATIC.example_settings | {"exact.draws": 200}
    run = zoo.run("beam-static", own[:6], inference="exact", settings=settings, out=tmp_path / "run")
    np.testing.assert_allclose(zoo.finetune(run.path, own[6:]).data["value"], data["value"][::2])
    predicted = zoo.predict(run.path, own[:3])
    assert list(predicted["x (mm)"]) == list(own["pos"][:3])
    np.testing.assert_allclose(predicted["mean"], own["dial"][:3], atol=4 * own["sigma"].max())
    assert zoo.run("beam-static", config=run.path / "config.toml").parameters.equals(run.parameters)


@pytest.mark.parametrize("unit", ["C", "HB", "dB", "pH", "mA", "T", "mD", "mM", "mS", "MPa√m"])
def test_a_unit_that_is_not_mechanical_leaves_its_numbers_alone(tmp_path, unit):
    assert read(tmp_path, f"x,reading ({unit})\n0,20\n1,30\n", COPULA)["value"].tolist() == [20, 30]


@pytest.mark.parametrize(
    ("content", "layout", "message"),
    [
        ('x,a,note\n0,1,"dry\n1,2,wet\n2,3,wet\n', {}, "row 2: opens a quote"),
        ("sample,x,a\n#1,0,1\nb,1,2\n", {"columns": {"sample": "specimen"}}, "a name or a comment"),
        ("x,#knots\n0,1\n1,2\n", {}, "cannot start with #"),
        ("x (mm),a (MPa)\nmm,GPa\n0,1\n", {}, "the unit under the heading"),
        ("x,a\n0,1\n-9999,2\n", {"missing": [-9999]}, "row 3: has a value, but its x"),
        ("specimen,x,a\np,0,1\np,1,2\nStd,0.7,0.7\n", {}, "looks like a summary"),
    ],
)
def test_what_would_lose_or_invent_a_row_is_refused(tmp_path, content, layout, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, COPULA, **layout)


def test_a_closed_quote_may_span_lines_and_a_property_may_be_called_total(tmp_path):
    assert read(tmp_path, 'x,a,note\n0,1,\n1,2,"two\nlines"\n', COPULA)["note"].tolist() == ["", "two\nlines"]
    assert len(read(tmp_path, "quantity,x,value\na,0,1\nTotal,0,2\n", COPULA)) == 2
