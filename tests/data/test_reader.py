import math

import pandas as pd
import pytest

from zoo import InputError
from zoo.data.reader import read_observations
from zoo.data.text import read_csv, write_csv
from zoo_models.beam.cards import MODAL

PLAIN = "quantity,mode,value,sigma\nfrequency,1,6.6,0.05\nfrequency,2,1041.45,\n"


def read(tmp_path, content):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_observations(path, MODAL.schema)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ","),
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
