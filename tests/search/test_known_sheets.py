"""A sheet of known points gives the clean one's points, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK

import fwax
from fwax._problems.problem import task_of
from fwax._storage import evaluations

SPACE = {"width": (0, 3), "angle": (0, 90)}
SHEET = "run,width,angle,value,note\n1,1.5,30,2.5,{}\n2,2,40,1.5,{}\n3,2.5,50,3.5,{}\n"
CLEAN = SHEET.format("", "", "")


def read(tmp_path, content, bounds=SPACE):
    (tmp_path / "sheet").write_bytes(content if isinstance(content, bytes) else content.encode())
    space = task_of(fwax.Problem(np.sum, bounds)).space
    return np.concatenate([block.values[:, 0] for block in evaluations.read_evaluations(tmp_path / "sheet", space)])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("width", '"Width\n(mm)"'),
        "Monday\n" + CLEAN.replace(",", ";").replace(".", ",").replace("angle", '"Angle\r\n(°)"'),
        CLEAN.replace("angle", "Angle (°)").encode("cp1252"),
        CLEAN.encode("utf-16"),
        SHEET.format('"cracked,\nso redone"', '"""6"" pipe"', '6" pipe'),
        SHEET.format("2 tries", "best", "mean of two"),
        SHEET.format("mean", "max", "mean"),
        CLEAN.replace("\n1,", "\nfirst,").replace("\n3,", "\nlast,"),
        CLEAN.replace("note", "seconds"),
        CLEAN.replace("run", "seconds"),
    ],
)
def test_habits_change_nothing(tmp_path, content):
    assert read(tmp_path, content).tolist() == [2.5, 1.5, 3.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Std dev,1.16,40.7,0.42\n", "line 5: the row 'Std dev'"),
        (CLEAN + "\nÉcart type,1.16,40.7,0.42\n", "line 6: the row 'Écart type'"),
        (CLEAN + ",1.16,40.7,0.42,Std. dev.\n", "line 5: the row 'Std. dev.'"),
        (CLEAN.replace("\n1,", "\nfirst,") + "AVERAGE:,2,40,2.5\n", "line 5: the row 'AVERAGE:'"),
        (SHEET.format('"6 inch pipe', "", ""), "line 2: a quote opens a cell that runs on to line 4"),
        (SHEET.format("steel", '"', '"'), "line 3: a quote opens"),
        (SHEET.format('"6 inch pipe', "", '"a, b"').replace(",", ";"), "line 2: a quote opens"),
        (CLEAN.replace("\n1,", '\n",').replace("\n2,", '\n",'), "line 2: a quote opens"),
        ("width,angle,depth,value,seconds\n1,2,3,4,0.1\n", "'depth' seems to be a variable"),
    ],
)
def test_what_would_be_misread_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("names", ["x[0],x[1],x[2]", "x1,x2,x3", "X_0,X_1,X_2"])
def test_a_table_with_more_variables_is_refused(tmp_path, names):
    (tmp_path / "log").write_text(f"{names},value\n1,1,1,-7\n")
    for known in (tmp_path / "log", pd.read_csv(tmp_path / "log")):
        with pytest.raises(ValueError, match="seems to be a variable that this problem lacks"):
            fwax.AskTell([(-5, 5)] * 2, known=known, **QUICK)


def test_a_summary_in_a_data_frames_index_is_named():
    frame = pd.DataFrame({"width": [1, 2], "angle": [30, 40], "value": [5, 6]}, dtype=float)
    frame.loc["std"] = frame.std()
    with pytest.raises(ValueError, match="line 3: the row 'std'"):
        fwax.AskTell(SPACE, known=frame, **QUICK)


def test_a_long_sheet_comes_in_blocks_whatever_its_form(tmp_path, monkeypatch):
    monkeypatch.setattr(evaluations, "_BLOCK_CELLS", 300)
    (tmp_path / "sheet").write_text("Title\nwidth;angle;value\n" + "1,5;30;2\n" * 1_000, "utf-16")
    blocks = evaluations.read_evaluations(tmp_path / "sheet", task_of(fwax.Problem(np.sum, SPACE)).space)
    sizes = [len(block.numbers) for block in blocks]
    assert sum(sizes) == 1_000 and max(sizes) == 101


def test_a_first_row_of_numbers_with_units_is_not_taken_for_a_row_of_units(tmp_path):
    (sheet := tmp_path / "sheet.csv").write_text("width,angle,value\n1mm,20°,0.1N\n2,30,4\n", "utf-8")
    with pytest.raises(ValueError, match="line 2"):
        fwax.AskTell({"width": (0, 5), "angle": (0, 90)}, "bbfwa", known=sheet)
