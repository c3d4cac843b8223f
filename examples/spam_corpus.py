"""Reads the PU spam corpora, for spam.py.

They were collected and labelled by I. Androutsopoulos, G. Paliouras and E. Michelakis (2003), and are for
non-commercial use with credit. fwax does not ship them.
"""

import re
import tarfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Corpus(NamedTuple):
    """`messages` are arrays of term numbers below `terms`; `part` is each one's tenth of the corpus, from 1."""

    messages: list
    is_spam: np.ndarray
    part: np.ndarray
    terms: int


def read_corpus(path, name):
    """`path` is PU123ACorpora.tar.gz, or a folder that it was unpacked into. `name` is pu1, pu2, pu3 or pua."""
    pattern = re.compile(rf"(?i)(?:^|/){name}/part(\d+)/[^/.]*(spmsg|legit)[^/]*\.txt$")
    found = sorted(_files(Path(path), pattern), key=lambda file: file[0][0].lstrip("/").lower())
    parts = np.array([int(match[1]) for match, _ in found])
    if set(parts) != set(range(1, 11)) or len({match[0] for match, _ in found}) < len(found):
        raise ValueError(
            f"{path} does not hold one copy of {name}/part1 to part10; pass PU123ACorpora.tar.gz or its unpacked folder"
        )
    numbers = {}
    messages = [
        np.array([numbers.setdefault(term, len(numbers)) for term in text.split() if term != b"Subject:"], int)
        for _, text in found
    ]
    return Corpus(messages, np.array([match[2].lower() == "spmsg" for match, _ in found]), parts, len(numbers))


def _files(path, pattern):
    if path.is_dir():
        return [
            (match, file.read_bytes())
            for file in path.resolve().rglob("*")
            if (match := pattern.search(file.as_posix()))
        ]
    try:
        with tarfile.open(path) as archive:
            members = ((pattern.search(member.name), member) for member in archive if member.isfile())
            return [(match, archive.extractfile(member).read()) for match, member in members if match]
    except (tarfile.TarError, EOFError, zlib.error):
        raise ValueError(f"{path} is not a whole tar archive; get a fresh copy of PU123ACorpora.tar.gz") from None
