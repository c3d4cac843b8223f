"""Tables as papers print them, and logs as other tools write them, give the right cells and an account."""

import csv

import numpy as np
import openpyxl
import pytest
from helpers import reference

from fwax import experiments

NAN = np.nan
MEANS = {("X", "1"): 12.0, ("Y", "1"): 4.5, ("X", "2"): 0.3, ("Y", "2"): 50.0}
DEVIATIONS = {("X", "1"): 3.0, ("Y", "1"): 0.2, ("X", "2"): 0.1, ("Y", "2"): 7.0}


def read(tmp_path, text, name="in.csv", **options):
    (tmp_path / name).write_text(text, "utf-8")
    return experiments.load(tmp_path / name, **options)


def as_workbook(path, **sheets):
    def typed(cell):
        try:
            return float(cell)
        except ValueError:
            return cell or None

    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for row in csv.reader(text.splitlines()):
            sheet.append(list(map(typed, row)))
    book.save(path)
    return path


def figures(results, name="mean"):
    return {key: getattr(cell, name) for key, cell in results.cells.items()}


def runs_of(results):
    return {key: cell.errors.tolist() for key, cell in results.cells.items()}


WITH_DEVIATIONS = {
    "plus-minus": "Function,X,Y\nF1,12 ± 3,4.5±0.2\nF2,3E-01 +/- 1E-01,50 ± 7\n",
    "brackets": "function,algorithm,mean\nF1,X,12 (3)\nF1,Y,4.5(0.2)\nF2,X,.3 (.1)\nF2,Y,50 [7]\n",
    "marks": "Func.,X,Y\nf1,12 ± 3,4.5 (0.2) +\nf2,**0.3** (0.1),5.0E+01† ± 7 (−)\n+/=/-,,1/0/1\nAvg. rank,1.5,1.5\n",
    "ranks": "Function,X,Y\nF1,12 ± 3 (2),4.5 ± 0.2 (1)\nF2,0.3 ± 0.1 (1),50 ± 7 (2)\n",
    "typeset": "Function,X,Y\nF1,1.2×10¹ ± 3,$4.5 \\pm 0.2$\nF2,3E−01 ± 1 x 10^-1,\\textbf{5.0E + 01} ± 7\n",
    "metric rows": "Function,Algorithm,Metric,Value\nF1,X,Mean,12\n,,Std,3\n,Y,Mean,4.5\n,,Std,0.2\n"
    "F2,X,Mean,0.3\nF2,X,SD,0.1\nF2,X,Best,0\nF2,Y,Avg,50\nF2,Y,Std. dev.,7\n",
    "wide metric rows": "Function,,X,Y\nF1,Mean,12,4.5\n,Std,3,0.2\n,Rank,2,1\nF2,Mean,0.3,50\n,Std,0.1,7\n,Rank,1,2\n"
    "Average rank,,1.5,1.5\n",
    "deviation under": "Function,X,Y\nF1,12,4.5\n,(3),(0.2)\nF2,0.3,50\nStd,0.1,7\n",
    "function above": "Function,X,Y\nF1,,\nMean,12,4.5\nStd,3,0.2\nF2,,\nMean,0.3,50\nStd,0.1,7\n",
    "two headers": "Table 2: errors\nFunction,X,,Y,\n,Mean,Std,Mean,Std\nF1,12,3,4.5,0.2\nF2,0.3,0.1,50,7\n",
    "units": "函数,X,,Y,\n,均值,标准差,均值,标准差\n,(m),(m),-,-\n1E+00,12,3,4.5,0.2\n2,0.3,0.1,50,7\n",
    "names above": ",X,,,Y,,\nF.,Mean,Std,Rank,Mean,Std,Rank\n1,12,3,2,4.5,0.2,1\n2,0.3,0.1,1,50,7,2\n",
    "both keys above": "Algorithm,X,,Y,\nFunction,Mean,Std,Mean,Std\n1,12,3,4.5,0.2\n2,0.3,0.1,50,7\n",
    "compound": "Function,X mean,X std,Mean (Y),std_Y,p-value\nF1,12,3,4.5,0.2,0.01\nF2,0.3,0.1,50,7,0.5\n",
    "std follows": "No.,Name,Optimum,X,Std,Y,Std,\n1,Sphere,0,12,3,4.5,0.2,+\n2,Ackley,0,0.3,0.1,50,7,-\n",
    "transposed": "Algorithm,F1,F2,Average rank\nX,12 (3),0.3 (0.1),1.5\nY,4.5 (0.2),50 (7),1.5\n",
    "stacked": "Function,X\nF1,12 ± 3\nF2,0.3 ± 0.1\n\nFunction,Y\nF1,4.5 ± 0.2\nF2,50 ± 7\n",
    "letters as marks": "Function,X,Y\nF1,12 ± 3 a,4.5 ± 0.2ᵇ\nF2,0.3 ± 0.1,50 ± 7\n",
    "pairs above": "Algorithm,X and Y\nRuns,51\n\nFunction,X,Y\nF1,12 ± 3,4.5 ± 0.2\nF2*,0.3 ± 0.1,50 ± 7\n",
    "margin": 'Errors\n,Function,"X\n",Y\n,F1,12 ± 3,4.5 ± 0.2\n,F2,0.3 ± 0.1,50 ± 7\n',
    "Greek": "Function,Algorithm,,Value\n1,X,μ,12\n1,X,σ,3\n1,Y,μ,4.5\n1,Y,σ,.2\n2,X,μ,.3\n2,X,σ,.1\n"
    "2,Y,μ,50\n2,Y,σ,7\n",
    "powers of ten": "Function,X,Y\nF1,12 ± 3,(45 ± 2)E-01\nF2,0.3 ± 0.1,$5.0e+01_{7.0e+00}$\n",
    "comparisons": "Function,X,p,h,Y,p,h,Gap (%)\nF1,12 ± 3,.1,0,4.5 ± 0.2,.1,0,1\nF2,.3 ± .1,.1,0,50 ± 7,.1,0,0\n",
    "sections": ",X,Y\nUnimodal,,\nF1,12 ± 3,4.5 ± 0.2\nMultimodal,,\nF2,0.3 ± 0.1,50 ± 7\nBorda,3,3\n",
    "variance": "function,algorithm,Mean error,Variance\n1,X,12,9\n1,Y,4.5,0.04\n2,X,0.3,0.01\n2,Y,50,49\n",
    "long deviation": "function,algorithm,value,Std. Deviation\n1,X,12,3\n1,Y,4.5,0.2\n2,X,0.3,0.1\n2,Y,50,7\n",
    "checkpoints": "function,algorithm,FEs,mean,std\n1,X,10,99,9\n1,X,20,12,3\n1,Y,20,4.5,0.2\n2,X,20,0.3,0.1\n"
    "2,Y,20,50,7\n",
}


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("layout", WITH_DEVIATIONS)
def test_printed_layouts(tmp_path, layout, suffix):
    text = WITH_DEVIATIONS[layout]
    results = read(tmp_path, text) if suffix == ".csv" else experiments.load(as_workbook(tmp_path / "in.xlsx", S=text))
    assert figures(results) == pytest.approx(MEANS) and figures(results, "std") == pytest.approx(DEVIATIONS)


@pytest.mark.parametrize(
    "text",
    [
        "Function;X;Y\nF1;12 ± 3;4,5 (0,2)\nF2;0,3 ± 0,1;50 ± 7\n",
        "| Function | X | Y |\n|---|--:|--:|\n| F1 | 12 ± 3 | 4.5 ± 0.2 |\n| F2 | 0.3 ± 0.1 | 50 ± 7 |\n",
        "Table 1. Mean errors\nFunction  X  Y\nF1 12 ± 3 4.5 (0.2) +\nF2 0.3 ± 0.1 50 (7) -\n",
        "Function X Y\nMean Std Mean Std\nF1 12 3 4.5 0.2 −\nF2 0.3 0.1 + 50 7\n",
        "Function X Y\nF1 Mean 12 4.5\nStd 3 0.2\nF2 Mean 0.3 50\nStd 0.1 7\n",
        "\\begin{tabular}{lrrrr}\n\\multirow{2}{*}{Function} & \\multicolumn{2}{c}{X} & \\multicolumn{2}{c}{Y} \\\\\n"
        "& Mean & Std & Mean & Std \\\\ \\hline\n$f_{1}$ & $1.2 \\times 10^{1}$ & 3 "
        "& \\textbf{4.5}$^\\dagger$ & 0.2 \\\\\n"
        "$f_2$ & 0.3 & 0.1 & 50 & 7 \\\\ % a comment\n\\end{tabular}\n",
    ],
    ids=["decimal commas", "Markdown", "from a PDF", "a PDF's two headers", "a PDF's statistics", "LaTeX"],
)
def test_pasted_text(tmp_path, text):
    results = read(tmp_path, text)
    assert figures(results) == MEANS and figures(results, "std") == DEVIATIONS


def test_ranks_in_brackets_are_not_deviations(tmp_path):
    results = read(tmp_path, "Function,X,Y\nF1,12 (2),4.5 (1)\nF2,0.3 (1),50 (2)\n")
    assert figures(results) == MEANS and np.isnan(list(figures(results, "std").values())).all()
    assert "read as ranks" in results.sources[0]


@pytest.mark.parametrize(
    ("text", "mean", "std"),
    [
        ("Function,X\n,Mean ± SE\nF1,8 ± 0.5\n", 8, 2),
        ("Means and standard errors\nFunction,X\nF1,8 (0.5)\n", 8, 2),
        ("function,algorithm,mean,Std. Error\n1,X,8,0.5\n", 8, 2),
        ("Function,X\n,Best (Mean)\nF1,0.5 (8)\n", 8, NAN),
        ("Function,Median (IQR) X\nF1,8 (0.5)\n", 8, NAN),
        ("Function,X\nF1,$10^{-5}$\n", 1e-5, NAN),
    ],
)
def test_headings_say_what_the_numbers_of_a_cell_are(tmp_path, text, mean, std):
    cell = read(tmp_path, text, runs=16).cells["X", "1"]
    np.testing.assert_equal((cell.mean, cell.std), (mean, std))


@pytest.mark.parametrize(
    ("text", "functions", "caution"),
    [
        ("Function,X,Y\nF1,1,2\nF2,3,4\nSpring,5,6\n", ["1", "2", "Spring"], 'functions too: "Spring"'),
        ("Function;X;Y\nF1;0,5;2.345\n", ["1"], 'group thousands in "2.345"'),
        ("Accuracy on the test set\nFunction,X,Y\nF1,91,92\n", ["1"], "--measure score"),
    ],
)
def test_a_doubtful_reading_gets_a_caution(tmp_path, text, functions, caution):
    results = read(tmp_path, text)
    assert results.functions == functions and caution in results.notes[0]


def test_budgets_and_dimensions_of_separate_files_are_compared(tmp_path):
    short, long = (read(tmp_path, f"function,algorithm,evals,error\n1,A{n},{n},1\n") for n in (100, 150))
    assert "the budgets differ" in (short | long).notes[0]
    with pytest.raises(ValueError, match="dim 10 and dim 30"):
        read(tmp_path, "Function,X\nF1,1\n", "X_10D.csv") | read(tmp_path, "Function,Y\nF1,1\n", "Y_D30.csv")


def test_names_that_look_like_headings_are_kept(tmp_path):
    results = read(
        tmp_path, "Function,A,D,F,H,DE-best,DE,PSO (w=0.7)\nSum Squares,1,2.5,3,4,5,6,7\nStep,9,2,3,4,5,6,7\n"
    )
    assert results.algorithms == ["A", "D", "F", "H", "DE-best", "DE", "PSO (w=0.7)"]
    assert results.functions == ["Step", "Sum Squares"]


@pytest.mark.parametrize("corner", ["", "Algorithm"])
@pytest.mark.parametrize("text", [",Sphere,Ackley\nGFWA,1,2\nDE,3,4\n", ",GFWA,DE\nSphere,1,3\nAckley,2,4\n"])
def test_known_algorithms_show_which_way_round_a_table_is(tmp_path, corner, text):
    assert figures(read(tmp_path, corner + text))["DE", "Sphere"] == 3


def test_all_that_is_left_out_is_named(tmp_path):
    text = "My title\nFunction,Type,X,Y,Rank\nF1,smooth,12 +,4.5,2\nF2,rough,0.3,n/a,1\nw/t/l,,1/0/1,,\n"
    report = " ".join(experiments.report(read(tmp_path, text)).split())
    assert all(word in report for word in ('"My title"', '"Type", "Rank"', '"w/t/l"', "Marks of", "Missing: 1 cell"))


LOG = "1,A,100,1000\n1,A,1000,10\n1,A,10000,0.001\n1,B,100,500\n1,B,1000,100\n1,B,10000,50\n"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("function,algorithm,evaluations,error\n" + LOG, {"A": [0.001], "B": [50]}),
        ("function,algorithm,Iteration,best fitness\n" + LOG, {"A": [0.001], "B": [50]}),
        ("function,algorithm,FEs,error\n" + "".join(LOG.splitlines(True)[::-1]), {"A": [0.001], "B": [50]}),
        ("function,algorithm,nfev,error\n" + LOG.replace("50\n", "400\n"), {"A": [0.001], "B": [400]}),
        ("function,algorithm,seed,evals,error\n1,A,7,1,9\n1,A,8,1,8\n1,A,7,2,3\n1,A,8,2,4\n", {"A": [3, 4]}),
        ("function,evaluations,A,B\n1,100,9,5\n1,200,1,4\n", None),
        ("function,algorithm,evaluations,error\n1,A,500,3\n1,A,500,4\n1,A,500,2\n", {"A": [3, 4, 2]}),
        ("function,run,A,B\n1,1,5,6\n1,2,7,8\n1,Mean,6,7\n", {"A": [5, 7], "B": [6, 8]}),
        ("function,algorithm,instance,seed,error\n1,A,1,1,5\n1,A,1,2,6\n1,A,2,1,<1e-8\n", {"A": [5, 6, 0]}),
        ("function,algorithm,run,gen,best,mean\n1,A,1,1,9,20\n1,A,1,2,1,15\n", {"A": [1]}),
        ("function,algorithm,gen,min,avg,std\n1,A,1,9,20,3\n1,A,2,1,15,2\n", {"A": [1]}),
        ("function,algorithm,1,2,3\n1,A,5,6,7\n", {"A": [5, 6, 7]}),
        ("function,algorithm,run1,run2,mean,std\n1,A,5,7,6,1.4\n", {"A": [5, 7]}),
    ],
)
def test_runs_and_logs_of_runs_are_told_apart(tmp_path, text, expected):
    results = read(tmp_path, text)
    if expected is None:
        assert figures(results) == {("A", "1"): 1, ("B", "1"): 4}
    else:
        assert runs_of(results) == {(name, "1"): errors for name, errors in expected.items()}


@pytest.mark.parametrize(
    ("title", "tag"), [("D (vars)", "D"), ("Dimension", "D"), ("noise level", "noise level"), ("n", "n")]
)
def test_a_column_that_varies_keeps_results_apart(tmp_path, title, tag):
    rows = "1,A,10,1\n1,A,10,2\n1,A,30,100\n1,A,30,200\n1,B,10,3\n1,B,10,4\n1,B,30,50\n1,B,30,60\n"
    results = read(tmp_path, f"function,algorithm,{title},error\n{rows}")
    low, high = f"1 ({tag} = 10)", f"1 ({tag} = 30)"
    assert figures(results) == {("A", low): 1.5, ("A", high): 150, ("B", low): 3.5, ("B", high): 55}


def test_settings_of_one_algorithm_and_facts_of_each_run(tmp_path):
    results = read(tmp_path, "function,algorithm,size,mean\n1,A,10,1\n1,A,30,2\n1,B,,3\n")
    assert figures(results) == {("A (size = 10)", "1"): 1, ("A (size = 30)", "1"): 2, ("B", "1"): 3}
    results = read(tmp_path, "function,algorithm,host,error\n1,A,x,1\n1,A,y,2\n1,B,z,3\n1,B,w,4\n")
    assert runs_of(results) == {("A", "1"): [1, 2], ("B", "1"): [3, 4]} and '"host"' in results.sources[0]


def test_dimensions_in_titles_headings_and_sheets(tmp_path):
    low, high = "Function,X\nF1,1\n", "Function,X\nF1,2\n"
    expected = {("X", "1 (D = 10)"): 1, ("X", "1 (D = 30)"): 2}
    assert figures(read(tmp_path, f"D = 10\n{low}\nD = 30\n{high}")) == expected
    assert figures(read(tmp_path, "function,algorithm,D=10,D=30\n1,X,1,2\n")) == expected
    assert figures(read(tmp_path, "Function,10D,30D\n,X,X\nF1,1,2\n")) == expected
    book = as_workbook(tmp_path / "in.xlsx", D10=low, D30=high, Notes="by me")
    assert figures(experiments.load(book)) == expected and '"Notes"' in experiments.load(book).notes[0]
    one = experiments.load(book, dim=30)
    assert figures(one) == {("X", "1"): 2} and one.settings == {"dim": 30}


def test_a_table_of_one_algorithm_is_named_for_its_file_or_sheet(tmp_path):
    text = "Func.,Best,Worst,Median,Mean,Std\n1,1,9,3,4,2\n"
    assert figures(read(tmp_path, text, "jSO.csv")) == {("jSO", "1"): 4}
    assert figures(experiments.load(as_workbook(tmp_path / "in.xlsx", P=text, Q=text))) == {
        ("P", "1"): 4,
        ("Q", "1"): 4,
    }


def test_scores_and_costs(tmp_path):
    text = "Function,A,B\nx,1e-9,1e-12\n"
    ranks = [read(tmp_path, text, measure=measure).average_ranks()["A"] for measure in ("error", "cost", "score")]
    assert ranks == [2, 2, 1] and read(tmp_path, text, zero_below=1e-8).average_ranks()["A"] == 1.5


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("metric-rows", {("A", "1"): (1200, 30), ("B", "1"): (1000, 900), ("A", "2"): (3, 1), ("B", "2"): (5, 1)}),
        ("convergence-log", {("A", "1"): (0.001, NAN), ("B", "1"): (50, NAN)}),
        ("deviation-column", {("A", "1"): (1, 5), ("B", "2"): (1.1, 5)}),
        ("two-dimensions", {("A", "1 (D = 10)"): (1.5, 0.5**0.5), ("B", "1 (D = 30)"): (55, 50**0.5)}),
        ("wide", {("GFWA", "1"): (1200, NAN), ("DE", "2"): (5, NAN)}),
        ("wide-plus-minus", {("GFWA", "1"): (1200, 450), ("DE", "1"): (2200, 150)}),
        ("brackets", {("A", "1"): (1200, 450), ("B", "1"): (2200, 150)}),
        ("wide-metric-rows", {("GFWA", "1"): (1200, 30), ("DE", "2"): (5, 1)}),
        ("cec-summary", {("cec-summary", "1"): (0, 0), ("cec-summary", "2"): (2100, 400)}),
    ],
)
def test_the_reference_tables(tmp_path, name, expected):
    path = reference(f"tables/{name}.csv")
    for source in (path, as_workbook(tmp_path / f"{name}.xlsx", Sheet1=path.read_text("utf-8"))):
        cells = experiments.load(source).cells
        np.testing.assert_allclose([(cells[key].mean, cells[key].std) for key in expected], list(expected.values()))


def test_cec_matrices_either_way_round(tmp_path):
    errors = np.outer(np.arange(14.0, 0, -1), [3, 1, 2])
    np.savetxt(tmp_path / "L_SHADE_1_30.txt", errors)
    np.savetxt(tmp_path / "L_SHADE_2_30.txt", errors.T, delimiter=",")
    np.savetxt(tmp_path / "jSO_F1_D30.txt", np.vstack([errors[:2] + 99, errors, [200_000] * 3]), delimiter="\t")
    (tmp_path / "README.md").touch()
    results = experiments.load(tmp_path)
    assert runs_of(results) == dict.fromkeys([("L_SHADE", "1"), ("L_SHADE", "2"), ("jSO", "1")], [3, 1, 2])  # noqa: RUF024
    assert results.settings == {"dim": 30} and results.zero_below == 1e-8 and "README.md" in results.sources[-1]
    np.savetxt(tmp_path / "A_1_30.txt", [[1, 2], [2, 1]])
    with pytest.raises(ValueError, match="unclear which are the runs"):
        experiments.load(tmp_path / "A_1_30.txt")


def test_a_folder_that_ioh_logged(tmp_path):
    import ioh

    logger, best = ioh.logger.Analyzer(root=str(tmp_path), folder_name="log", algorithm_name="Random"), []
    for instance in (1, 2):
        problem = ioh.get_problem(3, instance, 2)
        problem.attach_logger(logger)
        best.append(min(problem(np.random.default_rng(instance).uniform(-5, 5, (30, 2)).tolist())) - problem.optimum.y)
        problem.reset()
    logger.close()
    cell = experiments.load(tmp_path).cells["Random", "3"]
    assert cell.errors == pytest.approx(best) and [counts[-1] for counts, _ in cell.curves] == [30, 30]


def test_a_folder_that_coco_logged(tmp_path):
    (tmp_path / "mine/data_f7").mkdir(parents=True)
    info = (
        "suite = 'bbob', funcId = 7, DIM = 2, Precision = 1.000e-08, algId = 'My, own'\n% \ndata_f7/a.dat, 1:9|2e+00\n"
    )
    (tmp_path / "mine/exp_f7.info").write_text(info)
    with pytest.raises(ValueError, match="a.dat is missing"):
        experiments.load(tmp_path)
    run = "% f evaluations | g evaluations | best noise-free fitness - Fopt\n1 0 +8.0e+00 +88 +88\n9 0 {} +82 +82\n"
    (tmp_path / "mine/data_f7/a.dat").write_text(run.format(2.25) + run.format(0.5))
    assert runs_of(experiments.load(tmp_path)) == {("My, own", "7"): [2.25, 0.5]}
