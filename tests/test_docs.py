"""Every Python block in the README and the docs runs, and every link between them leads somewhere."""

import re

import pytest
from helpers import ROOT, flax_nnx, usually_slow

import fwax

PAGES = {page.name: page for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name):
    return re.findall(r"^```python\n(.*?)^```", PAGES[name].read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("name", usually_slow(filter(blocks, PAGES), ["README.md", "tutorial.md"]))
def test_code_blocks_run_and_their_assertions_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for number, block in enumerate(blocks(name), 1):
        if "from flax import nnx" in block:
            flax_nnx()
        exec(compile(block, f"{name}, block {number}", "exec"), names)


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name].read_text("utf-8")):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]


def test_the_reference_has_every_public_name():
    page = PAGES["reference.md"].read_text("utf-8")
    assert not [name for name in fwax.__all__ if not re.search(rf":: fwax\.{name}\b", page)]
