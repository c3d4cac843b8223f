"""What the headings and labels of a results table mean."""

import functools
import re
import unicodedata

from fwax._storage.spreadsheets import from_text, tidy_number


def _meanings(**spellings: str) -> dict[str, str]:
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


# Columns that say whose result a row is.
KEYS = _meanings(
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
)
# These name the functions only where no other column does.
WEAK_KEYS = ("", "no", "number", "id", "name", "instance", "instances", "case")
STATISTICS = _meanings(
    mean="μ mittelwert moyenne media mean means average avg ave aver meanstd meansd meanstddev avgstd "
    "averagestd 均值 平均值",
    std="σ standardabweichung std sd stdev stddev stdv standarddeviation stddeviation standarddev "
    "deviation dev 标准差 écarttype",
    se="se sem stderr standarderror",
    variance="variance var 方差",
    median="median med",
    best="best min minimum bestsofar 最优值",
    value="error errors err value values fitness result cost objective score fval fx fbest y rawy besty",
    runs="runs noofruns n nruns numruns numberofruns trials samplesize",
    feasible="feasibleruns",
    violation="violation constraintviolation",
    unused="worst max maximum rank ranking ranks p pvalue pval sign sig significance h wilcoxon ttest "
    "winner iqr q1 q3 ci time times seconds runtime cputime elapsed "
    "sr success successrate status note notes comment comments 最差值 排名",
)
# In a table with a column per algorithm, these describe the function or compare the other columns.
ASIDES = _meanings(
    fact="optimum optimal opt fmin fopt fstar bias range searchrange domain bounds lb ub bestknown",
    comparison="improvement imp gain gap diff difference delta change ratio speedup t z tvalue zvalue effectsize",
)

_QUALIFIERS = re.compile(r"final|best|last|errors?|err|values?|fitness|cost|objective|function|result|of|the")
_NUMBERED = re.compile(r"(?i)(?:f|fn|fun|func|function)?[ _.]{0,2}\{?(\d{1,9})\}?(?:[.,]0+)?")
_DIMENSION = re.compile(r"(?i)(?<![a-z0-9])(?:(?:d|dim|dimensions?)\s*[=:_]?\s*(\d{1,9})|(\d{1,9})-?d)(?![a-z0-9])")
_PAIR = re.compile(r"(\w+)\.?\s*(?:(?:±|\+/-)\s*(?:\d+% ?)?((?i:std\.? )?[\w.]+)|\(([\w. ]+)\))")
_RUN = re.compile(r"(?:run|trial|rep|seed|r)(\d+)")
_SUMMARY_WORD = re.compile(
    r"average|avg|ave|mean|median|overall|totals?|sum|friedmans?|wilcoxon|(avg|mean|average)?rank(ing)?s?|ar|scores?"
    r"|count|summary|wins?|ties?|draws?|loses?|loss(es)?|better|worse|similar|equal|same|best|worst|wtl|time|runtime"
    r"|pvalue|mfr|far|borda|places?"
)
_JOINING_WORD = re.compile(
    r"final|first|cpu|running|no|number|of|test|value|vs|significantly|and|the|than|results?|errors?|values"
)
_TALLY_LETTERS = re.compile(r"[wtlbesd]( [wtlbesd]){1,2}|[wtlr]|p values?")
_DECORATED = re.compile(r"(\*{1,3}|_{1,3}|`)(.+?)\1|\\(?:text(?:bf|it)|emph|underline)\{(.+)\}|(.+?)[.,;:]+")
_COMMON_ALGORITHMS = re.compile(r"(?i).*(fwa|pso|shade|cma-?es).*|de|ga|abc|jade|gwo|woa|ours|proposed")


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def word_of(title: str) -> str:
    """A heading's letters and digits, less any unit or remark in brackets."""
    plain = folded(title).replace("*", "star") if title.strip("*") != title.lstrip("*") == title else folded(title)
    return re.sub(r"[\W_]", "", re.sub(r"(?<=.)[(\[].*[)\]]", "", plain))


def key_of(title: str) -> str:
    return KEYS.get(word_of(title), "")


@functools.lru_cache(4096)
def statistic_of(title: str) -> str:
    """Such as "mean" for "Mean final error", or "" if the title is no statistic."""
    if found := STATISTICS.get(word_of(title)):
        return found
    words = re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].*[)\]]", "", title))))
    rest = "".join(word for word in words if not _QUALIFIERS.fullmatch(word))
    if rest:
        return STATISTICS.get(rest) or STATISTICS.get(_QUALIFIERS.sub("", rest), "") if len(rest) > 1 else ""
    return "value" if any(STATISTICS.get(word) == "value" for word in words) else ""


def split_statistic(title: str) -> tuple[str, str]:
    """("DE", "mean") for "DE mean", "mean_DE" or "Mean (DE)". Both are empty if there is no statistic in it."""
    gaps = list(re.finditer(r"[\s_.:(\[-]+", title))
    splits = [(title[: gap.start()], title[gap.end() :]) for gap in gaps]
    for name, word in [*splits, *((second, first) for first, second in reversed(splits))]:
        if (statistic := statistic_of(word.strip(")]"))) and name.strip(")]") and not _is_statistic(name.strip(")]")):
            return name if "(" in name else name.strip(")]"), statistic
    return "", ""


def _is_statistic(name: str) -> bool:
    return len(name) > 1 and bool(statistic_of(name))


@functools.lru_cache(4096)
def split_pair(title: str) -> tuple[str, str, str]:
    """("DE", "mean", "se") for "DE mean ± SE": a name, and the two statistics in each cell. Else all are empty."""
    for found in _PAIR.finditer(title):
        first, second = statistic_of(found[1]), statistic_of(found[2] or found[3])
        second = "se" if word_of(found[2] or found[3]) == "stderror" else second
        if first in ("mean", "median", "best", "value") and second not in ("", "value", first):
            return f"{title[: found.start()]} {title[found.end() :]}".replace("()", "").strip(" :_-,()"), first, second
    return "", "", ""


def mentions_standard_errors(title: str) -> bool:
    return bool(re.search(r"(?i:standard errors?)|(±|\()\s*(?i:s\.?e\.?m?)\b", title))


def split_factor(title: str) -> tuple[str, float]:
    """("DE", 1e-3) for "DE (×10^-3)"."""
    found = re.fullmatch(r"(.*?)\s*[(\[]\s*[×x*]\s*(.{1,16})[)\]]", title) if title[-1:] in (")", "]") else None
    factor = tidy_number(found[2].strip()) if found else ""
    factor = re.sub(r"^10\^", "1e", factor)
    return (found[1], float(factor)) if found and re.fullmatch(r"1[eE][+-]?\d\d?", factor) else (title, 1.0)


def plain_name(cell: str) -> str:
    return unicodedata.normalize("NFC", " ".join(from_text(cell).split()))


def undecorated(name: str) -> str:
    """A name without the emphasis of Markdown or LaTeX, and without a full stop or comma at its end."""
    while found := _DECORATED.fullmatch(name):
        name = next(part for part in found.groups()[1:] if part).strip()
    return name


def function_name(cell: str) -> str:
    """F1, f_01 and 1.0 are all function 1."""
    numbered = _NUMBERED.fullmatch(folded(name := plain_name(cell)).strip("$").rstrip("*†‡"))
    if not numbered and re.fullmatch(r"\d([.,]\d+)?[eE]\+?0?\d", name):  # as a spreadsheet may format it
        return f"{float(name.replace(',', '.')):.9g}"
    return str(int(numbered[1])) if numbered else name


def is_lettered_function(cell: str) -> bool:
    return cell[:1] in ("f", "F") and function_name(cell).isdecimal()


def dimension_in(text: str) -> str:
    """The one dimension that a title such as "Errors at D = 30" or "30D" states, if it does."""
    found = {str(int(first or second)) for first, second in _DIMENSION.findall(text)}
    return found.pop() if len(found) == 1 else ""


def is_dimension(title: str) -> bool:
    return bool(_DIMENSION.fullmatch(title))


def run_of(title: str) -> str:
    found = _RUN.fullmatch(word_of(title))
    return found[1] if found else ""


@functools.lru_cache(4096)
def is_summary(label: str) -> bool:
    """Whether a row or column sums up the others, as "Avg. rank" and "+/=/-" do."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=.)\(.*\)|'", "", folded(label)))
    if not words:
        return bool(label) and not set(label) - set("+-−–=≈~/\\|<>()†‡§#*'↑↓ ")
    telling = [word for word in words if not _JOINING_WORD.fullmatch(word)]
    return bool(_TALLY_LETTERS.fullmatch(" ".join(words)) or (telling and all(map(_SUMMARY_WORD.fullmatch, telling))))


def is_common_algorithm(name: str) -> bool:
    return bool(_COMMON_ALGORITHMS.fullmatch(name))
