"""Decides which records belong in one cell, so that rows which differ in more than their run are not pooled."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from fwax.experiments._reading import words
from fwax.experiments._reading.records import Origin, Reading, Record, listed

Groups = dict[Origin, list[Record]]


def grouped(reading: Reading, dim: int | None) -> Groups:
    """The records by algorithm and function. What keeps results apart is added to those names in brackets."""
    exact: Groups = defaultdict(list)
    for record in reading.records:
        exact[record.origin].append(record)
    spellings: dict[tuple[int, str], str] = {}
    written = {origin.algorithm for origin in exact}
    groups: Groups = defaultdict(list)
    for origin, records in exact.items():
        algorithm = words.undecorated(origin.algorithm)
        # A last full stop may be a part of the name, as in "Tan et al.", unless it also comes without.
        is_plain = algorithm in written or not origin.algorithm.startswith(algorithm)
        names = [algorithm if is_plain else origin.algorithm, origin.function]
        names = [spellings.setdefault((part, words.folded(name)), name) for part, name in enumerate(names)]
        groups[Origin(names[0], names[1], origin.dim, origin.measure)] += records
    for records in groups.values() if len(groups) < len(exact) else ():
        records.sort(key=lambda record: record.line)
    _mind_look_alikes(reading, dict.fromkeys(origin.algorithm for origin in groups))

    groups = _of_one_dimension(reading, groups, str(dim)) if dim else groups
    titles = dict.fromkeys(title for records in groups.values() for r in records for title, _ in r.others)
    for title in titles:
        groups = _split_by(reading, groups, title)
    return _named_by_dimension(reading, groups)


def _mind_look_alikes(reading: Reading, algorithms: Iterable[str]) -> None:
    """Names that differ in spaces and footnote marks alone. A plus sign or a prime usually marks another algorithm."""
    alike = defaultdict(list)
    for name in algorithms:
        alike[re.sub(r"[\s_*†‡§-]|[.,;:]$", "", words.folded(name))].append(name)
    for names in [names for names in alike.values() if len(names) > 1]:
        reading.cautions.append(f"{listed(names)} are taken for different algorithms; if they are one, spell it alike")


def _of_one_dimension(reading: Reading, groups: Groups, dim: str) -> Groups:
    kept = {origin: records for origin, records in groups.items() if origin.dim in ("", dim)}
    others = [origin.dim for origin in groups if origin not in kept]
    reading.remarks += [f"Dimensions left out: {listed(others)}"] if others else []
    return kept


def _named_by_dimension(reading: Reading, groups: Groups) -> Groups:
    if len({(origin.function, origin.dim) for origin in groups}) == len({origin.function for origin in groups}):
        return groups
    reading.remarks.append(f"Dimensions kept apart: {listed(origin.dim or 'none stated' for origin in groups)}")
    return {
        origin._replace(function=_tagged(origin.function, "D", origin.dim)): records
        for origin, records in groups.items()
    }


def _tagged(name: str, title: str, value: str) -> str:
    return f"{name} ({title} = {value})" if value else name


def _value(record: Record, title: str) -> str:
    return next((text for heading, text in record.others if heading == title), "")


def _split_by(reading: Reading, groups: Groups, title: str) -> Groups:
    """A column that varies within a cell is a setting, whose values are kept apart, or a fact about each run."""
    values = {origin: [_value(record, title) for record in records] for origin, records in groups.items()}
    varying = {origin: distinct for origin, texts in values.items() if len(distinct := frozenset(texts)) > 1}
    if not varying:
        return groups
    cells = [groups[origin] for origin in varying]
    if title and all(_falls_along(groups[origin], values[origin]) for origin in varying) and sum(map(len, cells)) > 3:
        raise ValueError(
            f"the results fall as the column {title!r} rises, so its rows may be runs or moments of one run; "
            "head it 'run' or 'evaluations', or 'generation' for any other measure of progress"
        )
    if words.statistic_of(title) == "unused":
        return groups
    by_function = defaultdict(set)
    for origin, texts in values.items():
        by_function[origin.function].add(frozenset(texts))
    shared = all(len(sets) == 1 for sets in by_function.values())
    if not any(map(_has_repeats, cells)) and not _is_setting(title, groups, values, varying, shared):
        is_index = words.word_of(title) in words.WEAK_KEYS[:4]
        if not is_index and any(record.statistic == "value" and not record.run for record in cells[0]):
            reading.cautions.append(
                f"the column {title!r} varies among rows that were pooled as runs of one algorithm on one function"
            )
        elif any(record.run for record in cells[0]):
            reading.remarks.append(f"The column {listed([title])} varies among the runs of a cell")
        return groups

    reading.remarks.append(f"Results kept apart by {listed([title])}")
    split: Groups = defaultdict(list)
    functions, algorithms = {origin.function for origin in varying}, {origin.algorithm for origin in varying}
    for origin, records in groups.items():
        for record, value in zip(records, values[origin], strict=True):
            if shared and origin.function in functions:
                split[origin._replace(function=_tagged(origin.function, title, value))].append(record)
            elif not shared and origin.algorithm in algorithms:
                split[origin._replace(algorithm=_tagged(origin.algorithm, title, value))].append(record)
            else:
                split[origin].append(record)
    return split


def _has_repeats(records: list[Record]) -> bool:
    """Whether two records claim the same place, so that something else must tell them apart."""
    places = [(r.statistic, r.run, r.moment) for r in records if r.run or r.statistic != "value"]
    return len(set(places)) < len(places)


def _is_setting(
    title: str, groups: Groups, values: dict[Origin, list[str]], varying: dict[Origin, frozenset[str]], shared: bool
) -> bool:
    """Whether the runs fall into classes: each value comes equally often, or each cell has them all."""
    if any(groups[origin][0].statistic != "value" for origin in varying):
        return False
    if any(groups[origin][0].run for origin in varying):
        sizes = {size for origin in varying for size in Counter(values[origin]).values()}
        is_logged = any(len({record.moment for record in groups[origin]}) > 1 for origin in varying)
        return shared and len(groups) > 1 and len(sizes) == 1 and sizes != {1} and not is_logged
    if title in ("sheet", "section"):
        return True
    if all(len(distinct) == len(values[origin]) for origin, distinct in varying.items()):
        return shared and len(groups) > 1 and not all(_counts(distinct) for distinct in varying.values())
    balanced = all(len(values[origin]) % len(distinct) == 0 for origin, distinct in varying.items())
    return (shared and len(groups) > 1) or (balanced and len(set(varying.values())) == 1)


def _counts(texts: Iterable[str]) -> bool:
    numbers = sorted(int(text) if text.isdecimal() else -2 for text in texts)
    return numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _falls_along(records: list[Record], texts: list[str]) -> bool:
    if any(r.moment is not None or r.statistic != "value" for r in records):
        return False
    if not all(text.replace(".", "", 1).isdecimal() for text in texts):
        return False
    runs = defaultdict(list)
    for record, text in zip(records, texts, strict=True):
        runs[record.run].append((float(text), record.number))
    steps = [(a, b) for rows in runs.values() for a, b in itertools.pairwise(rows)]
    falls = all(a[0] < b[0] and a[1] >= b[1] for a, b in steps) and any(a[1] > b[1] for a, b in steps)
    return falls and len(steps) > len(runs)
