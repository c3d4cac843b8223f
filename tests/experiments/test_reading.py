"""Other people's CSV files give the same results, or an error that names the cause."""

import cProfile

import numpy as np
import pytest

from fwax import experiments
from fwax._storage import spreadsheets

PLAIN = "function,algorithm,error\n1,Café,1234.5\n1,Café,0.25\n2,Café,-1e-3\n1,B,2\n"
COMMAS = PLAIN.replace(",", ";").replace(".", ",")


def read(tmp_path, content):
    (tmp_path / "in.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return experiments.load(tmp_path / "in.csv")


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , "),
        PLAIN.replace("\n", ",,\n") + ",,,,\n",
        PLAIN.replace("1234.5", '"1,234.5"').replace("-1e", "\u22121e"),
        PLAIN.replace("1234.5", '"1234,5"').replace("0.25", '"0,25"'),
        PLAIN.replace("\n1,", "\nF1,").replace("\n2,", "\nf02,").replace("Café,0", "CAFÉ,0"),
        PLAIN.replace("\n1,B", "\n\nfunction,algorithm,error\n1.0,B"),
        'My "results, by function and algorithm\n\n'
        + PLAIN.replace("function,algorithm,error", '"Function","ALGORITHM",Error'),
        "sep=;\n" + COMMAS,
        COMMAS.replace("1234,5", "1.234,5"),
        COMMAS.replace("1234,5", "1\u00a0234,5"),
        "algorithm,function,Run 1,Run 2\nCafé,1,1234.5,0.25\nCafé,2,-0.001,\nB,1,2,\n",
    ],
)
def test_spreadsheet_habits_change_nothing(tmp_path, content):
    errors = {key: cell.errors.tolist() for key, cell in read(tmp_path, content).cells.items()}
    assert errors == {("Café", "1"): [1234.5, 0.25], ("Café", "2"): [-0.001], ("B", "1"): [2]}


def test_a_guessed_encoding_is_reported(tmp_path):
    assert "Windows-1252" in read(tmp_path, PLAIN.encode("gbk")).notes[0] and not read(tmp_path, PLAIN).notes


def test_means_and_deviations(tmp_path):
    cells = read(tmp_path, "Function;Algorithm;Mean;Std. Dev.;Runs\nF1;A;1,500;2,0E-01;51,0\nF2;A;3;;\n").cells
    assert (cells["A", "1"].mean, cells["A", "1"].std, cells["A", "1"].runs) == (1.5, 0.2, 51)
    assert np.isnan(cells["A", "2"].std) and cells["A", "2"].errors is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (b"PK\x03\x04", "workbook"),
        (bytes(range(2, 256)) + b"\0", "not text"),
        ("a,b\n1,2\n", "no header row"),
        ("function,algorithm,error\n", "no results"),
        ("function,algorithm,time\n1,A,2\n", "neither an error nor a mean"),
        ("function,algorithm,error,value\n1,A,2,3\n", "mean the same"),
        (PLAIN + "3,B,#DIV/0!\n", "line 6.*#DIV/0!"),
        (PLAIN + "3,B,\n", "line 6.*not a number"),
        (PLAIN + "3,B,0,5\n", "line 6: 4 cells"),
        (PLAIN + "3,B", "line 6: 2 cells"),
        (PLAIN + "3,,1\n", "line 6.*algorithm is blank"),
        (COMMAS + "3;B;0.5\n", "line 6.*decimal mark"),
        ('function,algorithm,error\n1,A,"1,234"\n', "decimals or thousands"),
        ("function,algorithm,mean\n1,A,1\nF1,a,2\n", "repeats line 2"),
        ("function,algorithm,run,error\n1,A,1,1\n1,A,1,2\n", "repeats line 2"),
        ("function\talgorithm\tmean\n1\tA\t1,234\n1\tB\t987\n", "ambiguous.*decimals or thousands"),
        ("function;algorithm;mean\n1;A;1.234\n1;B;987\n", "ambiguous.*decimals or thousands"),
        ("Function,A,B\nF1,1,2\nF1,3,4\n", "line 3.*repeats line 2"),
        ("Function,A,B\nF1,1,2\n,3,4\n", "line 3: the function is blank"),
        ("Function,A,B\nF1,1,2\nF2,3,oops\n", "line 3: 'oops' is not a number"),
        ("Function,A,B\nF1,1,2\nF2,3,10²\n", "line 3.*not a number"),
        ("Function,A,B\nF1,1,3e-2 (100%)\nF2,3,4e-2 (90%)\n", "line 2.*not a number"),
        ("Function,A,B\nF1,1,4.5 ± 0.2e-3\n", "line 2.*may be the mean's too"),
        ("Function A CMA ES\nF1 1 2\n", "a space in a name"),
        ("Function,A,A\nF1,1,2\n", "mean the same"),
        ("Function,A,,B,\nF1,1,2,3,4\n", "no heading"),
        ("Function,,A,,B\n,Mean,Std,Mean,Std\nF1,1,2,3,4\n", "put each name over its first column"),
        (
            "function,algorithm,t,error\n1,A,1,9\n1,A,2,5\n1,A,3,1\n1,B,1,8\n1,B,2,7\n1,B,3,6\n",
            "'run' or 'evaluations'",
        ),
        (
            "function,algorithm,run,seconds,error\n1,A,1,1,9\n1,A,1,2,5\n1,A,1,3,1\n1,A,1,4,1\n",
            "line 3.*repeats line 2",
        ),
        ("function,algorithm,evaluations,error\n1,A,310,1e-9\n1,A,500,4\n1,A,120,0\n", "add a column that numbers"),
        ("function,algorithm,evals,error\n1,A,3,9\n1,A,70,2\n1,A,2,8\n1,A,9,4\n", "add a column that numbers"),
        ("function,algorithm,evaluations,error\n1,A,500,3\n1,A,500,4\n1,A,120,0\n", "add a column that numbers"),
        ("function,algorithm,size,error\n1,A,5,1\n1,A,5,2\n1,A,9,3\n", "'size' may number the runs"),
        ("Function,X,Y\nF1,1,2\nF2,3,5.5-\n", "line 3: '5.5-' may be negative"),
        (",P,Q\nX,1,2\nY,3,4\n", "rows may be functions or algorithms"),
        ("Function,X,Function,X\nF1,1,F2,2\n", "two columns name the function"),
        ("Function,,X\n,Best,1\nF1,Mean,2\n,Std,3\n", "line 2: the function is blank"),
        ("Function,X (×10^-1),Y\nF1,1,2\n", "power of ten"),
        ("Function,X,Y\nF1 (×10²),1,2\n", "line 2.*power of ten"),
        ("Function,X,Y\nF1,1.234(5),2\n", "line 2.*may be the mean's too"),
        ('function,algorithm,error,note\n1,A,1,"6 inch\n1,A,2,\n1,A,3,\n', "line 2: a quote opens a cell"),
        ("function,algorithm,mean,std\n1,A,1,-2\n", "line 2: std must not be negative"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(spreadsheets.LARGEST_FILE + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        experiments.load(tmp_path / "huge.csv")


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", ["{0},A,1,{0}\n", "1,A,{0},0.5\n", "1,A{0},1,0.5\n"], ids=["functions", "runs", "names"]
)
def test_work_grows_in_step_with_the_rows(tmp_path, row):
    def calls(rows):
        with cProfile.Profile() as profile:
            read(tmp_path, "function,algorithm,run,error\n" + "".join(map(row.format, range(rows))))
        return sum(entry.callcount for entry in profile.getstats())

    assert calls(8_000) < 10 * calls(1_000)


def test_emphasis_and_a_full_stop_make_no_other_algorithm(tmp_path):
    names = ["GFWA", "GFWA.", "**GFWA**", r"\textbf{GFWA}", "Tan et al.", "FWA+", "FWA"]
    table = "function,algorithm,error\n" + "".join(f"{n},{name},1\n" for n, name in enumerate(names, 1))
    results = read(tmp_path, table)
    assert {name for name, _ in results.cells} == {"GFWA", "Tan et al.", "FWA+", "FWA"} and not results.notes
