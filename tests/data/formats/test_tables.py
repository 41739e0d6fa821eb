"""What workbooks, DataFrames, soundings and text without a header have of their own."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from zoo import InputError
from zoo.data.layout import Layout
from zoo.data.reader import read_observations
from zoo_models.beam.cards import MODAL
from zoo_models.copula.cards import COPULA
from zoo_models.gp.cards import EMULATOR
from zoo_models.statfem.cards import OSCILLATOR

FILES = Path(__file__).parents[1] / "files"


@pytest.fixture
def read(tmp_path):
    def read(source, card=MODAL, **layout):
        if isinstance(source, str):
            (tmp_path / "data.xls").write_text(source, encoding="utf-8")
            source = tmp_path / "data.xls"
        return read_observations(source, card.schema, Layout(**layout))

    return read


def workbook(path, header, cells, forms):
    book = openpyxl.Workbook()
    book.active.append(header)
    book.active.append(cells)
    for cell, form in zip(book.active[2], forms, strict=True):
        cell.number_format = form
    book.save(path)
    return path


def test_a_cell_that_shows_half_a_percent_is_half_a_percent(read):
    table = read(FILES / "pct.xlsx")
    np.testing.assert_allclose(table["sigma"], 0.005 * table["value"])


@pytest.mark.parametrize(
    ("header", "cells", "forms"),
    [
        (["frequency", "sigma"], [2000, 0.005], ["General", "0.00%"]),
        (["frequency", "sigma (%)"], [2000, 0.5], ["#,##0_)", '0.0"%"']),
        (["frequency", "sigma (%)"], [2000, 0.5], ["0.0E+00", "0.0\\%"]),
        (["frequency", "sigma"], [2, 10], ['0.0\\ "kHz"', '0" Hz"']),
    ],
)
def test_a_workbooks_numbers_are_read_in_the_unit_that_they_are_shown_in(read, tmp_path, header, cells, forms):
    table = read(workbook(tmp_path / "a.csv", ["mode", *header], [1, *cells], ["0", *forms]))
    assert (table["value"][0], table["sigma"][0]) == (2000, 10)


def test_text_in_a_cell_for_percent_is_refused(read, tmp_path):
    with pytest.raises(InputError, match=r"a\.xlsx: cell B2 has the text"):
        read(workbook(tmp_path / "a.xlsx", ["frequency", "sigma (%)"], [6.6, "0.005"], ["0.0", "0.0%"]))


@pytest.mark.parametrize(
    ("content", "value", "sigma"),
    [
        ("x,a (%),sigma (%)\n0,3.1%,0.2%", 3.1, 0.2),
        ("x;a;sigma\n0;3,1 %;0,2 %", 0.031, 0.002),
        ("x,a,sigma\n0,50,2%", 50, 1),
        ("quantity,x,value,sigma,unit\na,0,3.1%,0.2%,%", 3.1, 0.2),
        ("x,a,sigma\n0 mm,2 GPa,5MPa", 2e9, 5e6),
    ],
)
def test_percent_signs_and_units_may_stand_in_the_cells(read, content, value, sigma):
    table = read(content, COPULA)
    assert (table["value"][0], table["sigma"][0]) == (value, sigma)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("mode,frequency,sigma\n1,6,0.5%\n2,41,0.1", "row 3: sigma is '0.1', but its column begins with '0.5%'"),
        ("mode,frequency (Hz)\n1,6 kHz", "but its heading says 'Hz'"),
        ("mode,frequency (mhz)\n1,6", "millihertz.*megahertz"),
        (",mode,frequency\na,1,6\nb,1,7", "columns.column 1=specimen"),
        (",mode,frequency\n1,1,6\n1,2,41\n2,1,7", "more than row numbers"),
        ("109,076\n136,503", "one number or two"),
        ("16.3 0.1\n102.2 0.2", "unknown column 'column 1'"),
        ("# peaks, all in kHz\n1 16.3\n2 102.2", "data.unit=kHz"),
        ("6.6\nfrequency\n41", "looks like data"),
    ],
)
def test_what_has_two_readings_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "layout", "remark"),
    [
        (FILES / "pandas_index.csv", {}, None),
        ("Unnamed: 0,mode,frequency\n0,1,16.31\n1,2,102.2\n2,3,286.16", {}, None),
        ('"","mode","frequency"\n"4",1,16.31\n"7",2,102.2\n"9",3,286.16', {}, "row numbers"),
        (",frequency\n1,16.31\n2,102.2\n3,286.16", {"columns": {"column 1": "mode"}}, None),
        ("1, 16.31\n2, 102.2\n3, 286.16", {}, "'column 1' for the mode"),
        ("1 16.31\n2 102.2\n3 286.16", {}, "'column 1' for the mode"),
        ("# beam 3\n1;16,31\n2;102,2\n3;286,16", {}, "'column 2' for the frequency"),
        ("mode,f_kHz\n1,0.01631\n2,0.1022\n3,0.28616", {}, None),
        ("Mode,Frequency in rpm\n1,978.6\n2,6132\n3,17169.6", {}, None),
        ("mode,frequency\n1,16.31\n2,102.2\nmode,frequency\n3,286.16", {}, "row 4 repeats the header"),
        ("mode,peak (bins)\n1,16.31\n2,102.2\n3,286.16", {"columns": {"peak": "frequency"}}, "taken to be in Hz"),
    ],
)
def test_three_modes_are_read_and_whatever_was_assumed_is_said(read, content, layout, remark):
    table = read(content, **layout)
    np.testing.assert_allclose([table["mode"], table["value"]], [[1, 2, 3], [16.31, 102.2, 286.16]])
    assert [remark in one for one in table.remarks] == [True] * bool(remark)


def test_a_sheet_a_file_or_a_name_is_not_lost_or_merged_in_silence(read, tmp_path):
    book = openpyxl.load_workbook(FILES / "pct.xlsx")
    other = book.create_sheet("June")
    for row in (["Nr", "Hertz"], [1, 6.7], [2, 41.9]):
        other.append(row)
    book.save(path := tmp_path / "a.xlsx")
    table = read([path, path])
    assert (len(table), "counts once" in table.remarks[0], table.remarks[1].endswith("June.")) == (8, True, True)
    assert "'ECC' is taken to be the same as 'Ecc'" in read("x,Ecc,ECC\n0,1,2", COPULA).remarks[0]


def test_a_named_index_counts_as_a_column(read):
    frame = pd.read_csv(FILES / "two_specimens.csv")
    for indexed in (frame.set_index("specimen"), frame.set_index(["specimen", "x"]), frame.set_index("x", drop=False)):
        pd.testing.assert_frame_equal(read(indexed, COPULA).frame, read(frame, COPULA).frame)
    runs = pd.DataFrame({"load": [1.5, 2.5], "value": [3, 4]}).set_index("load")
    assert list(read(runs, EMULATOR)["load"]) == [1.5, 2.5]
    times = pd.date_range("2024-03-01 23:59:59.995", periods=3, freq="5ms", tz="Europe/Berlin")
    assert list(read(pd.DataFrame({"acceleration": [1, 2, 3]}, times), OSCILLATOR)["t"]) == [0, 0.005, 0.01]


def test_an_index_of_labels_is_left_out_but_not_one_that_groups_the_rows(read):
    part = pd.DataFrame({"x": [0.0, 1.0], "modulus": [1.0, 2.0]})
    assert read(pd.concat([part, part]), COPULA).remarks == ()
    assert "'run' is taken for labels" in read(part.rename_axis("run"), COPULA).remarks[0]
    for keys in ("ab", [1, 2]):
        with pytest.raises(InputError, match="groups the rows"):
            read(pd.concat([part, part], keys=list(keys)), COPULA)


def test_a_sounding_gives_its_readings_over_depth(read):
    found = read(FILES / "sounding.gef", COPULA).compact().to_dict("list")
    assert found == {"quantity": ["tip"] * 4, "x": [0.1, 0.2, 0.3, 0.4], "value": [1.25e6, 1.4e6, 1.32e6, 1.61e6]}
    text = (
        "#GEFID= 1, 1, 0\n#COLUMNINFO= 1, cm, sondeertrajectlengte, 1\n#COLUMNINFO= 2, MPa, qc, 2\n"
        "#COLUMNINFO= 3, kPa, fs, 3\n#COLUMNVOID= 2, 9.999e+3\n#COLUMNVOID= 3, -1\n#RECORDSEPARATOR= !\n"
        "#LASTSCAN= 3\n#EOH=\n 2  9999.0  5 !\n 4  1.5  -1.000 !\n"
    )
    table = read(text, COPULA)
    assert table.compact().to_dict("list") == {"quantity": ["fs", "qc"], "x": [0.02, 0.04], "value": [5e3, 1.5e6]}
    assert "states 3 readings, but holds 2" in table.remarks[0]
