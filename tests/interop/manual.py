"""The manual's fenced blocks."""

import re
import textwrap

from cluster import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def fences(page):
    """Each block's first line, without the backticks, and its text."""
    found = re.findall(r"^ *```([^\n]*)\n(.*?)^ *```$", page.read_text(), re.DOTALL | re.MULTILINE)
    return [(kind, textwrap.dedent(text)) for kind, text in found]


def blocks(page, kind):
    return [text for found, text in fences(ROOT / page) if found == kind]
