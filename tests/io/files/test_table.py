import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxmc import ModelError
from jaxmc._io.files.table import SIZE_LIMIT, read_observations

HEADER = "time,mean,mean error,second moment,second moment error\n"
ROWS = ["0.25,1.125,0.01,1234.5,12.5\n", "0.5,-0.75,0.02,,\n", "2,0.031,0.002,4000,40\n"]
BODY = "".join(ROWS)
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "data.csv"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return read_observations(path, **options)

    return read


def assert_clean(table):
    assert table.names == ("mean", "second moment")
    assert_array_equal(table.times, [0.25, 0.5, 2])
    assert_array_equal(table.values, [[1.125, 1234.5], [-0.75, np.nan], [0.031, 4000]])
    assert_array_equal(table.errors, [[0.01, 12.5], [0.02, np.nan], [0.002, 40]])


def by_line(change):
    return "".join(change(number, line) + "\n" for number, line in enumerate(CLEAN.splitlines()))


SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands points": GERMAN.replace("1234", "1.234").replace("4000", "4.000"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234").replace("4000", "4\u00a0000"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("4000", '"4,000"'),
    "other spellings": CLEAN.replace("-0.75", "−.75").replace("4000", "+4E3").replace("\n2,", "\n2.,"),
    "padded": CLEAN.replace(",", " ,  "),
    "capitals and spacing": " TIME ,Mean,MeanError,Second_Moment,SECOND   MOMENT  Error\n" + BODY,
    "short names": "t,mean,SE,second moment,S.E.\n" + BODY,
    "error first": "Time (s),mean,se (mean),second moment,Standard error of second_moment\n" + BODY,
    "error in brackets": "t [s],mean,mean (std. err.),second moment,+/-\n" + BODY,
    "commented header": "# " + CLEAN,
    "wrapped header": CLEAN.replace("mean error", '"mean\nerror"'),
    "title": "Run 7; 2,5 mM\n\n" + CLEAN,
    "title about time": 'Time, mean and more\nTime; a study\n"Best" run\n' + CLEAN,
    "export details": "Time,12:30\nSamples,3\n,first,,second,\n" + CLEAN,
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "declared and quoted": '"SEP=;"\nA title\n' + GERMAN,
    "units": HEADER + "[s],(m),(m),,\n" + BODY,
    "empty rows": "\n" + HEADER + ",,,,\n  \n" + "\n".join(ROWS) + ",,\n\n",
    "comments": HEADER + "# first day\n#0.1,1,1,1,1\n" + BODY,
    "code fence": f"```csv\n{CLEAN}```\n",
    "unsorted": HEADER + ROWS[2] + ROWS[0] + ROWS[1],
    "empty columns": by_line(lambda _, line: f",{line},,"),
    "row numbers": by_line(lambda number, line: f"{number or ''},{line}"),
    "notes": by_line(lambda number, line: line + [",note", ",", ',"redone, twice"', ",day 2"][number]),
    "error of a missing value": CLEAN.replace(",,", ",,7"),
    **{f"missing as {na}": CLEAN.replace(",,", f",{na},{na}") for na in ("NA", "NaN", "#N/A", "null", "-")},
}


@pytest.mark.parametrize("name", SAME)
def test_reads_the_same_as_the_clean_file(read, name):
    assert_clean(read(SAME[name]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_encodings(read, encoding):
    assert_clean(read(("Größe in €\n" + GERMAN).replace("\n", "\r\n"), encoding))


def test_errors_find_their_values_by_name(read):
    table = read("b_se,a (m),a error (m),time,b\n0.2,1,0.1,3,2\n")
    assert table.names == ("a (m)", "b")
    assert_array_equal(np.vstack([table.values, table.errors]), [[1, 2], [0.1, 0.2]])


def test_names_that_only_resemble_an_error_or_a_time_hold_values(read):
    table = read("time,T,phase,std,E[X],E[X^2]\n1,2,3,4,5,6\n")
    assert_array_equal(table.values, [[2, 3, 4, 5, 6]])
    assert table.errors is None


def test_an_empty_column_keeps_its_place_and_empty_errors_are_none(read):
    table = read("t,a,se,b,se\n1,,,2,\n1,,,3,\n")
    assert_array_equal(table.values, [[np.nan, 2], [np.nan, 3]])
    assert table.errors is None


@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [
        ("t;x\n1;1,234", ",", 1.234),
        ("t;x\n1;1,234", ".", 1234),
        ("t;x\n1;1.234", ",", 1234),
        ("t;x\n0,5;1,234", None, 1.234),
        ("t;x\n1;0,234", None, 0.234),
        ("t,x\n1,1.234", None, 1.234),
    ],
)
def test_three_digits_after_a_mark(read, text, decimal, value):
    assert read(text, decimal=decimal).values[0, 0] == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n", "the file is empty"),
        ("1,2\n3,4", "no row is a header"),
        ("t x\n1 2", "no row is a header"),
        ("Title\nt,x\n", "no data below the header in row 2"),
        ("t,x\n1,NA", "every value .* is missing"),
        ("t;x\n\n1;1,234", "row 3 has '1,234' in column 'x', which could be 1.234 or 1234"),
        ("t\tx\n1\t1.234", "row 2 .* could be 1.234 or 1234"),
        ("t;x\n0,5;1\n1;1.234", "row 3 .* could be"),
        ("t;x\n0,5;1\n1;1.5", "row 3 has '1.5' .* row 2 has '0,5' .* one decimal mark"),
        ("t,x\n0,5,1,5", "row 2 has 4 cells, but the header in row 1 has 2.*quote them"),
        ("t,x,y\n1,2,3\n2,3", "row 3 has 2 cells"),
        ("t,x\n1,2\n2,3 kg", "row 3 has '3 kg' in column 'x', which is not a finite number"),
        ("t,x\n1,2\n2,oops", "row 3 has 'oops'"),
        ("t,x\n1,2\n#REF!,3", "row 3 has '#REF!'"),
        ("t,x,y\n1,2,inf", "row 2 has 'inf'"),
        ("t,x\n1,1e999", "row 2 .* too large"),
        ("t,x\n1,10²", "row 2 has '10²'"),
        ("t;x\n1;1.2.3", "row 2 has '1.2.3'"),
        ("t,x\n12:30,1", "row 2 has '12:30' in column 't'"),
        ("t,x\ns,m\n1,2", "row 2 has 's' .* Units"),
        ("t,x\n1,2\nt,x\n3,4", "row 3 has 't'"),
        ("t,x\n1,2\n,3", "row 3 has nothing in column 't', but a row with values needs a time"),
        ("t,x\n1,2\n-1,3", "row 3 .* time starts at 0"),
        ("t,x,se\n2,2,1\n1,3,0", "row 3 has '0' in column 'se', but a value needs a positive"),
        ("t,x,se\n1,2,1\n2,3,", "row 3 has nothing in column 'se'"),
        ('t,x,note\n1,2,"odd\n2,3,fine\n', "row 2 opens a quote"),
        pytest.param('t,x\n1,"2\n' + "3,4\n" * 50_000, "row 2 has an overlong cell", id="long quote"),
        ("Title\nt,T,x\n1,2,3", "header in row 2 has two time columns"),
        ("t,x,X\n1,2,3", "2 columns named 'x'"),
        ("t,,x\n1,2,3", "no name for column 2"),
        ("t,se\n1,2", "no column of numbers"),
        ("t,x,y,se\n1,2,3,4", "not for 'x'"),
        ("t,x,se,x error\n1,2,3,4", "two columns of standard errors for 'x'"),
        ("t,mean,maen error\n1,2,3", "'maen error', but does not say of which column"),
    ],
)
def test_refuses_with_the_row_and_the_cause(read, text, message):
    with pytest.raises(ModelError, match=rf"data\.csv: .*{message}"):
        read(text)


def test_a_stated_decimal_mark_is_checked(read):
    with pytest.raises(ModelError, match=r"row 2 has '0\.25' .* decimal mark ','"):
        read(CLEAN, decimal=",")
    with pytest.raises(ModelError, match="decimal must be"):
        read(CLEAN, decimal="comma")


def test_size_limit(read):
    with pytest.raises(ModelError, match="the limit is 2,000,000 bytes"):
        read(CLEAN.ljust(SIZE_LIMIT + 1, "\n"))


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    separator=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
)
def test_any_floats_come_back_exactly(read, values, separator, mark):
    rows = [[repr(cell).replace(".", mark) for cell in (t + 0.5, x)] for t, x in enumerate(values)]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([["t", "x"], *reversed(rows)])
    assert_array_equal(read(text.getvalue()).values[:, 0], values)


def test_the_examples_in_the_manual_agree(read):
    manual = (Path(__file__).parents[3] / "docs" / "data-files.md").read_text(encoding="utf-8")
    plain, exported = map(read, re.findall(r"```csv\n(.*?)```", manual, re.DOTALL))
    np.testing.assert_equal(vars(exported), vars(plain))
