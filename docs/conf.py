"""Builds the manual as a site: `sphinx-build docs build/site`."""

import dataclasses
import inspect
import re

import fwax

project, release = "fwax", fwax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "fwax", False
myst_heading_anchors, default_role = 3, "literal"
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "bysource", False
autodoc_preserve_defaults, napoleon_use_ivar, python_maximum_signature_line_length = True, True, 110
toc_object_entries_show_parents = "hide"


def described_settings(cls):
    """Each setting's text, from the nearest docstring among the class and its bases that has one."""
    found = {}
    for base in reversed(cls.__mro__):
        section = re.search(r"^Args:\n((?: .*\n?)+)", inspect.cleandoc(vars(base).get("__doc__") or ""), re.MULTILINE)
        for names, text in re.findall(
            r"^ {4}(\w[\w, ]*): (.*(?:\n {8}.*)*)", section[1] if section else "", re.MULTILINE
        ):
            found |= dict.fromkeys(names.split(", "), " ".join(text.split()))
    return found


def list_every_setting(app, what, name, cls, options, lines):
    """An algorithm inherits most of its settings, so its page lists them all, and the build fails on a gap."""
    if not (isinstance(cls, type) and issubclass(cls, fwax.Algorithm)):
        return
    texts, names = described_settings(cls), [field.name for field in dataclasses.fields(cls)]
    if missing := [setting for setting in names if setting not in texts]:
        raise ValueError(f"{name} does not describe {', '.join(missing)}")
    own = re.sub(r"^Args:\n(?: .*\n)+", "", "\n".join(lines) + "\n", flags=re.MULTILINE)
    settings = "".join(f"    {setting}: {texts[setting]}\n" for setting in [*names[1:], names[0]])
    before, example, after = own.partition("Example:")
    lines[:] = f"{before}\nArgs:\n{settings}\n{example}{after}".split("\n")


def setup(app):
    app.connect("autodoc-process-docstring", list_every_setting, priority=400)
