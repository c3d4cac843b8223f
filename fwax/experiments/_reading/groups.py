"""Decides which records belong in one cell, so that rows which differ in more than their run are not pooled."""

from collections import Counter, defaultdict

from fwax.experiments._reading import words
from fwax.experiments._reading.records import Origin, Reading, Record

Groups = dict[Origin, list[Record]]


def grouped(reading: Reading, dim: int | None) -> Groups:
    """The records by algorithm and function. What keeps results apart is added to those names in brackets."""
    spellings: dict[tuple[int, str], str] = {}
    origins = {}
    for origin in dict.fromkeys(record.origin for record in reading.records):
        algorithm, function = (
            spellings.setdefault((n, words.folded(origin[n]).rstrip(".")), origin[n]) for n in (0, 1)
        )
        if dim and origin.dim not in ("", str(dim)):
            reading.remark("Dimensions left out:", origin.dim)
        else:
            origins[origin] = origin._replace(algorithm=algorithm, function=function)
    if len({(each.function, each.dim) for each in origins.values()}) > len(
        {each.function for each in origins.values()}
    ):
        reading.remark("Dimensions kept apart:", *(each.dim or "none stated" for each in origins.values()))
        origins = {given: _tagged(each, "function", "D", each.dim) for given, each in origins.items()}
    groups: Groups = defaultdict(list)
    for record in (record for record in reading.records if record.origin in origins):
        groups[origins[record.origin]].append(record)
    values = Counter(title for title, _ in {pair for record in reading.records for pair in record.settings})
    for title in sorted(values, key=lambda title: (values[title], title)):  # a setting has fewer values than a fact
        if values[title] > 1 and words.statistic_of(title) != "unused":
            groups = _split_by(reading, groups, title)
    return groups


def _tagged(origin: Origin, key: str, title: str, value: str) -> Origin:
    return origin._replace(**{key: f"{getattr(origin, key)} ({title} = {value})"}) if value else origin


def _split_by(reading: Reading, groups: Groups, title: str) -> Groups:
    """A column that varies within a cell is a setting, whose values are kept apart, or a fact about each run."""
    values = {origin: [dict(r.settings).get(title, "") for r in records] for origin, records in groups.items()}
    varying = {origin: counts for origin, texts in values.items() if len(counts := Counter(texts)) > 1}
    if not varying or not _is_setting(title, [groups[origin] for origin in varying], list(varying.values())):
        return groups
    reading.remark("Results kept apart by", title)
    by_function = defaultdict(set)
    for origin, texts in values.items():
        by_function[origin.function].add(frozenset(texts))
    # A setting that all algorithms share belongs to the function.
    key = "function" if all(len(sets) == 1 for sets in by_function.values()) else "algorithm"
    names, split = {getattr(origin, key) for origin in varying}, defaultdict(list)
    for origin, records in groups.items():
        for record, value in zip(records, values[origin], strict=True):
            split[_tagged(origin, key, title, value) if getattr(origin, key) in names else origin].append(record)
    return split


def _is_setting(title: str, cells: list[list[Record]], counts: list[Counter[str]]) -> bool:
    """It is one if rows would be repeats without it, or if it puts the runs into classes of equal size."""
    for records in cells:
        places = [(r.statistic, r.run, r.moment) for r in records if r.run or r.statistic != "value"]
        if len(set(places)) < len(places):
            return True
    sizes, is_shared = [set(count.values()) for count in counts], len(set(map(frozenset, counts))) == 1
    has_runs, is_logged = bool(cells[0][0].run), len({record.moment for record in cells[0]}) > 1
    if cells[0][0].statistic != "value" or words.word_of(title) in words.WEAK_KEYS or (has_runs and is_logged):
        return False
    if all(len(size) == 1 and size != {1} for size in sizes) and (is_shared or not has_runs):
        return True
    if has_runs or (all(size == {1} for size in sizes) and not is_shared):
        return False
    raise ValueError(
        f"the column {title!r} may number the runs, measure their progress or hold a setting; head it 'run' or "
        "'evaluations', add a column that numbers the runs of each setting, or remove it"
    )
