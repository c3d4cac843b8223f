"""The commands' arguments, and what they print."""

import argparse
import io
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from fwax import experiments
from fwax._base.version import VERSION
from fwax._cli.specs import read_algorithms
from fwax._storage.files import write_atomically
from fwax.experiments._published import beside, tables
from fwax.experiments._reading.logs import is_matrix
from fwax.experiments._reporting.report import FORMATS, latex_tables
from fwax.experiments._results import MEASURES
from fwax.experiments._running.benchmarks import SUITES

_SUFFIXES = {".txt": "text", ".md": "markdown", ".tex": "latex", ".html": "html", ".htm": "html", ".csv": "csv"}


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options.action(options)
    except BrokenPipeError:
        return 1
    except (ValueError, OSError, ImportError) as error:
        if hasattr(error, "__notes__"):  # from inside a run, perhaps from the user's own code
            raise
        print(f"fwax: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("fwax: stopped. Finished cells are saved, and the same command resumes.", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fwax", description="Run and compare derivative-free optimizers.")
    parser.add_argument("--version", action="version", version=f"fwax {VERSION}")
    commands = parser.add_subparsers(required=True, metavar="{bench,report}")

    bench = commands.add_parser("bench", help="run algorithms on a suite; the same command resumes", allow_abbrev=False)
    bench.set_defaults(action=_bench)
    bench.add_argument("suite", help=f"{', '.join(SUITES)}, or module:name for your own dict of fwax.Problem")
    bench.add_argument(
        "--algorithms",
        required=True,
        help="fwax's, the baselines cma-es, de, abc, l-shade, l-srtde and rdex, or your own class or "
        "solve(fun, bounds, budget, seed), as in 'gfwa,small=gfwa(sparks=50),cma-es,my_module:solve'",
    )
    bench.add_argument("--out", required=True, type=Path, help="the folder for the results")
    bench.add_argument("--functions", help="such as 1-5,11, or the names of your own (default: all)")
    bench.add_argument("--dim", type=int, help="for cec2013 and classic (default: 30), and bbob (default: 10)")
    bench.add_argument("--shift-index", type=int, help="for classic, 0 to 6 (default: 0)")
    bench.add_argument("--runs", type=int, default=51, help="per algorithm and function (default: 51)")
    bench.add_argument("--budget", type=float, help="evaluations per run (default: the suite's own)")
    bench.add_argument("--seed", type=int, default=0, help="(default: 0)")
    bench.add_argument("--workers", type=int, help="processes (default: one per core)")
    bench.add_argument("--quiet", action="store_true", help="show no progress")

    report = commands.add_parser("report", help="tables, tests and figures from results", allow_abbrev=False)
    report.set_defaults(action=_report)
    report.add_argument("sources", nargs="*", type=Path, help="folders from fwax bench, tables (CSV or .xlsx), or logs")
    report.add_argument("--out", type=Path, action="append", help="a .html, .md, .tex, .csv or .txt file; repeatable")
    report.add_argument("--figures", type=Path, metavar="FOLDER", help="save each figure there, as a PDF for a paper")
    report.add_argument("--tables", type=Path, metavar="FOLDER", help="save each table there, as LaTeX for a paper")
    report.add_argument("--format", type=str.lower, choices=FORMATS, help="(default: by the suffix of --out, or text)")
    report.add_argument(
        "--published",
        nargs="?",
        const="",
        metavar="TABLES",
        help=f"add the papers' columns, or only those of some of: {', '.join(tables())}",
    )
    report.add_argument("--baseline", help="the algorithm to test the others against (default: the first)")
    report.add_argument("--ties", choices=("average", "min"), default="average", help="how equal means are ranked")
    report.add_argument("--digits", type=int, help="compare errors at this many significant digits")
    report.add_argument(
        "--measure",
        choices=MEASURES,
        help="what a table's numbers are: errors (the default), or with no known optimum costs, or scores to maximize",
    )
    report.add_argument("--dim", type=int, help="keep only this dimension of a file that has several")
    report.add_argument("--runs", type=int, help="behind each printed mean, where its table does not say")
    report.add_argument("--zero-below", type=float, help="count smaller errors as 0 (default: 1e-8 on the CEC suites)")
    return parser


def _bench(options: argparse.Namespace) -> None:
    functions = None if options.functions is None else options.functions.split(",")
    settings = {name: getattr(options, name) for name in ("dim", "runs", "budget", "seed", "shift_index", "workers")}
    algorithms = read_algorithms(options.algorithms)
    experiments.bench(
        options.suite, algorithms, options.out, functions=functions, progress=not options.quiet, **settings
    )
    if not options.quiet:
        print(f"Saved {options.out / 'results.csv'}. Next: fwax report {shlex.quote(str(options.out))}")


def _report(options: argparse.Namespace) -> None:
    if options.published and not options.sources and Path(options.published).exists():
        options.sources, options.published = [Path(options.published)], ""  # as in `--published results/`
    if not options.sources and options.published is None:
        raise ValueError("name a folder from fwax bench or a CSV file, or a paper's table with --published")
    facts = {name: getattr(options, name) for name in ("measure", "dim", "runs", "zero_below")}
    results = experiments.load(*options.sources, **facts)
    if options.published is not None:
        results = beside(results, [name.strip() for name in options.published.split(",") if name.strip()])
    choices = {"baseline": options.baseline, "ties": options.ties, "digits": options.digits}
    if not (options.out or options.figures or options.tables):
        print(experiments.report(results, options.format or "text", **choices), end="")
    for path in options.out or ():
        if not (form := options.format or _SUFFIXES.get(path.suffix.lower())):
            raise ValueError(
                f"cannot tell the format of {path}; end it in one of {', '.join(_SUFFIXES)}, or use --format"
            )
        if any(_is_read_from(path.resolve(), source.resolve()) for source in options.sources):
            raise ValueError(f"{path} is one of the sources, and would be lost; choose another name")
        write_atomically(path, experiments.report(results, form, **choices).encode())
        print(f"Saved {path}")
    if options.tables:
        texts = latex_tables(results, **choices)
        for name, text in texts.items():
            write_atomically(options.tables / f"{name}.tex", text.encode())
        print(f"Saved {', '.join(texts)} in {options.tables}")
    if options.figures:
        if not (figures := experiments.figures(results, digits=options.digits)):
            raise ValueError("there is nothing to draw; it takes two algorithms on one function, or runs' progress")
        for name, figure in figures.items():
            figure.savefig(file := io.BytesIO(), format="pdf", metadata={"CreationDate": None})
            write_atomically(options.figures / f"{name}.pdf", file.getvalue())
        print(f"Saved {len(figures)} figures in {options.figures}")


def _is_read_from(path: Path, source: Path) -> bool:
    is_data = path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".json") and path.exists()
    is_data |= path.exists() and is_matrix(path)
    return path == source or (is_data and source in path.parents)
