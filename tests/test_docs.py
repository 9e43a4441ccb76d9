"""The README and the tutorials work as typed, and every link in the manual leads somewhere.

A page's fenced blocks are read in order. A `python` block is saved under the name in its first line. An `sh`
block is run. A `text` block quotes the output of the `sh` block before it, with `...` for omitted lines. The
files that a `latex` block includes must have been written by then.
"""

import os
import re
import shutil
import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt
from support import OPEN_MPI, ROOT

MARKDOWN = MarkdownIt("commonmark").enable("table")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN_AS_TYPED = ["README.md", "docs/tutorial-research.md", "docs/tutorial-analyst.md"]
INSTALLS = re.compile(r"make |pip install |source \.venv/")
# The public data sets are .bz2 files, and the README's figure is made from runs on one of them.
NEEDS_PUBLIC_DATA = re.compile(r"\.bz2\b")
NUMBER_AND_UNIT = re.compile(r"\d[\d.,]*(e[-+]\d+)?( (µs|ms|s|B|kB|MB|GB)\b)?")


def tokens(page):
    return MARKDOWN.parse(page.read_text(encoding="utf-8"))


def anchors(page):
    """The anchors that GitHub gives the page's headings."""
    found = []
    for opening, heading in pairwise(tokens(page)):
        if opening.type == "heading_open":
            text = "".join(part.content for part in heading.children)
            found.append(re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-"))
    repeats = {f"{name}-{k}" for name in found for k in range(1, found.count(name))}
    return {*found, *repeats}


def broken_links(page):
    broken = []
    for token in tokens(page):
        for part in token.children or []:
            address = part.attrGet("href") or part.attrGet("src")
            if not address or urlsplit(address).scheme:
                continue
            path, _, anchor = unquote(address).partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(address)
    return broken


def commands_to_run(block):
    """A block that needs a public data set is skipped whole, since its later commands use the results."""
    if NEEDS_PUBLIC_DATA.search(block):
        return []
    return [line for line in block.replace("\\\n", "").splitlines() if not INSTALLS.match(line)]


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["timeout", "--kill-after=5", "200", "bash", "-c", command],  # This also ends the ranks.
        cwd=folder,
        env={**os.environ, **OPEN_MPI, "PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    assert "dpdm: warning" not in done.stderr, f"{command}\n{done.stderr}"
    return done.stdout


def words(line):
    return re.findall(r"[^\W\d]+", NUMBER_AND_UNIT.sub(" ", line))


def lines_not_printed(quoted, printed):
    """Figures differ from machine to machine, so a quoted line need only have the words of a printed one."""
    known = [words(line) for line in printed.splitlines()]
    return [line for line in quoted.splitlines() if words(line) and words(line) not in known]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    assert broken_links(page) == []


def test_the_readme_links_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name}" not in readme] == []


def test_broken_links_are_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# What `tol` is\n[a](#what-tol-is) [b](page.md#gone) ![c](gone.png) `[d](code)`\n")
    assert broken_links(page) == ["page.md#gone", "gone.png"]


def test_quoted_output_may_differ_in_figures_but_not_in_labels():
    quoted = "time  1.5 s, error 1e-11\n...\ntotal  4 hops"
    assert lines_not_printed(quoted, "time 80 ms, error 0.2\ncost  4 hops") == ["total  4 hops"]


@pytest.mark.slow
@pytest.mark.parametrize("name", RUN_AS_TYPED)
def test_a_page_works_as_typed(name, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    blocks = [token for token in tokens(ROOT / name) if token.type == "fence"]
    assert any(block.info == "text" for block in blocks)
    printed = ""
    for block in blocks:
        if block.info == "python":
            (tmp_path / block.content.splitlines()[0].removeprefix("# ")).write_text(block.content)
        elif block.info == "sh":
            printed = "".join(run(command, tmp_path) for command in commands_to_run(block.content))
        elif block.info == "latex":
            included = re.findall(r"\\(?:input|includegraphics)[^{]*\{(.*?)\}", block.content)
            assert included and [path for path in included if not (tmp_path / path).exists()] == []
        else:
            assert lines_not_printed(block.content, printed) == [], printed
