"""What the headings and labels of a results table mean."""

import functools
import re
import unicodedata

from fwax._storage.spreadsheets import from_text


def _meanings(**spellings: str) -> dict[str, str]:
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


# Columns that say whose result a row is.
_KEYS = _meanings(
    function="funktion fonction function functions func fun fn problem problems prob f functionid funcid "
    "fid benchmark benchmarks testfunction testfunctions testproblem benchmarkfunction functionno "
    "funcno functionnumber functionname problemid problemname dataset task 函数 测试函数 问题 función",
    algorithm="algorithmus algorithme algoritmo algorithm algorithms algo alg algs method methods optimizer "
    "optimiser solver algorithmname algname algid approach 算法",
    run="run trial repetition rep replicate runid runno runnumber runindex seed randomseed instance iid",
    evaluations="evaluations evaluation evals eval fes fe nfe nfes nfev fevals functionevaluations calls budget "
    "maxfes nevals numevals",
    step="iteration iterations iter generation generations gen step epoch",
    dim="dim dims dimension dimensions dimensionality d ndim nvars nvar variables vars 维度 维数",
    measure="measure",
)
# These name the functions only where no other column does.
WEAK_KEYS = ("", "no", "number", "id", "index", "unnamed0", "name", "instance", "instances", "case")
_STATISTICS = _meanings(
    mean="μ mittelwert moyenne media mean means average avg ave aver meanstd meansd meanstddev avgstd "
    "averagestd 均值 平均值",
    std="σ standardabweichung std sd stdev stddev stdv standarddeviation stddeviation standarddev "
    "deviation dev 标准差 écarttype",
    se="se sem stderr stderror standarderror",
    variance="variance var 方差",
    median="median med",
    best="best min minimum bestsofar 最优值",
    value="error errors err value values fitness result cost objective score fval fx fbest rawy besty",
    runs="runs noofruns n nruns numruns numberofruns trials samplesize",
    feasible="feasibleruns",
    violation="violation constraintviolation",
    unused="worst max maximum rank ranking ranks p pvalue pval sign sig significance wilcoxon ttest "
    "winner iqr q1 q3 ci time times seconds runtime cputime elapsed sr success successrate status note notes "
    "comment comments 最差值 排名 optimum optimal opt fmin fopt fstar bias range searchrange domain bounds lb ub "
    "bestknown improvement gain gap diff difference ratio speedup tvalue zvalue effectsize",
)
SPREADS = ("std", "se", "variance")

ALGORITHM = re.compile(r"(?i).*(fwa|pso|shade|cma-?es).*|de|ga|abc|jade|gwo|woa|ours|proposed")
_QUALIFIERS = re.compile(r"final|best|last|errors?|err|values?|fitness|cost|objective|function|result|of|the")
_NUMBERED = re.compile(r"(?i)(?:f|fn|fun|func|function)?[ _.]{0,2}\{?(\d{1,9})\}?(?:[.,]0+)?")
DIMENSION = re.compile(r"(?i)(?<![a-z0-9])(?:(?:d|dim|dimensions?)\s*[=:_]?\s*(\d{1,9})|(\d{1,9})-?d)(?![a-z0-9])")
_PAIR = re.compile(r"(\w+)\.?\s*(?:(?:±|\+/-)\s*(?:\d+% ?)?((?i:std\.? )?[\w.]+)|\(([\w. ]+)\))")
_SUMMARY_WORD = re.compile(
    r"average|avg|ave|mean|median|overall|totals?|sum|friedmans?|wilcoxon|(avg|mean|average)?rank(ing)?s?|ar|scores?"
    r"|count|summary|wins?|ties?|draws?|loses?|loss(es)?|better|worse|similar|equal|same|best|worst|wtl|time|runtime"
    r"|pvalue|mfr|far|borda|places?"
)
_JOINING_WORD = re.compile(
    r"final|first|cpu|running|no|number|of|test|value|vs|significantly|and|the|than|results?|errors?|values"
)
_TALLY_LETTERS = re.compile(r"[wtlbesd]( [wtlbesd]){1,2}|[wtlr]|p values?")
_EMPHASIZED = re.compile(r"(\*{1,3}|_{1,3}|`)(.+?)\1|\\(?:text(?:bf|it)|emph|underline)\{(.+)\}")


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


@functools.lru_cache(4096)
def word_of(title: str) -> str:
    """A heading's letters and digits, less any unit or remark in brackets. The star of f* counts."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=.)[(\[].*[)\]]", "", re.sub(r"^f\*", "fstar", folded(plain_name(title)))))


@functools.lru_cache(4096)
def key_of(title: str) -> str:
    return _KEYS.get(word_of(title), "")


@functools.lru_cache(4096)
def statistic_of(title: str) -> str:
    """Such as "mean" for "Mean final error", or "" if the title is no statistic."""
    if found := _STATISTICS.get(word_of(title)):
        return found
    words = re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].*[)\]]", "", title))))
    if rest := "".join(word for word in words if not _QUALIFIERS.fullmatch(word)):
        return _STATISTICS.get(rest) or _STATISTICS.get(_QUALIFIERS.sub("", rest), "") if len(rest) > 1 else ""
    return "value" if any(_STATISTICS.get(word) == "value" for word in words) else ""


def split_statistic(title: str) -> tuple[str, str]:
    """("DE", "mean") for "DE mean", "mean_DE" or "Mean (DE)". Both are empty if there is no statistic in it."""
    splits = [(title[: gap.start()], title[gap.end() :]) for gap in re.finditer(r"[\s_.:(\[-]+", title)]
    for name, word in [*splits, *((second.strip(")]"), first) for first, second in reversed(splits))]:
        if (statistic := statistic_of(word.strip(")]"))) and name and not (len(name) > 1 and statistic_of(name)):
            return name if "(" in name else name.strip(")]"), statistic
    return "", ""


@functools.lru_cache(4096)
def split_pair(title: str) -> tuple[str, str, str]:
    """("DE", "mean", "se") for "DE mean ± SE": a name, and the two statistics in each cell. Else all are empty."""
    for found in _PAIR.finditer(title):
        first, second = statistic_of(found[1]), statistic_of(found[2] or found[3])
        if first in ("mean", "median", "best", "value") and second not in ("", "value", first):
            return f"{title[: found.start()]} {title[found.end() :]}".replace("()", "").strip(" :_-,()"), first, second
    return "", "", ""


def plain_name(cell: str) -> str:
    """A name on one line, without the emphasis of Markdown or LaTeX."""
    name = unicodedata.normalize("NFC", " ".join(from_text(cell).split()))
    return (found[2] or found[3]) if (found := _EMPHASIZED.fullmatch(name)) else name


def function_name(cell: str) -> str:
    """F1, f_01 and 1.0 are all function 1."""
    numbered = _NUMBERED.fullmatch(folded(name := plain_name(cell)).strip("$").rstrip("*†‡"))
    if not numbered and re.fullmatch(r"\d([.,]\d+)?[eE]\+?0?\d", name):  # as a spreadsheet may format it
        return f"{float(name.replace(',', '.')):.9g}"
    return str(int(numbered[1])) if numbered else name


def is_lettered_function(cell: str) -> bool:
    return cell.lstrip("$*")[:1] in ("f", "F") and function_name(cell).isdecimal()


def dimension_in(text: str) -> str:
    """The one dimension that a title such as "Errors at D = 30" or "30D" states, if it does."""
    found = {str(int(first or second)) for first, second in DIMENSION.findall(text)}
    return found.pop() if len(found) == 1 else ""


@functools.lru_cache(4096)
def is_summary(label: str) -> bool:
    """Whether a row or column sums up the others, as "Avg. rank" and "+/=/-" do."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=.)\(.*\)|'", "", folded(label)))
    if not words:
        return bool(label) and not set(label) - set("+-−–=≈~/\\|<>()†‡§#*'↑↓ ")
    telling = [word for word in words if not _JOINING_WORD.fullmatch(word)]
    return bool(_TALLY_LETTERS.fullmatch(" ".join(words)) or (telling and all(map(_SUMMARY_WORD.fullmatch, telling))))
