"""The pages of the manual, taken apart into blocks, spans, links and tables."""

import re
from functools import cache
from typing import NamedTuple

from markdown_it import MarkdownIt  # It comes with Rich.
from markdown_it.tree import SyntaxTreeNode
from support import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


class Block(NamedTuple):
    language: str
    text: str

    @property
    def file_name(self):
        """The name in a first line such as `# case.toml`, under which the reader saves it."""
        found = re.match(r"# ([\w-]+\.\w+)\n", self.text)
        return found and found[1]


class Section(NamedTuple):
    """What stands between two headings. A table is a list of rows, each by column heading."""

    text: str
    tables: list[list[dict[str, str]]]


@cache
def _tree(page):
    return SyntaxTreeNode(MarkdownIt().enable("table").parse(PAGES[page].read_text("utf-8")))


def _nodes(page, *kinds):
    return [node for node in _tree(page).walk() if node.type in kinds]


def blocks(page):
    return [Block(node.info, node.content) for node in _nodes(page, "fence", "code_block")]


def spans(page):
    return [node.content for node in _nodes(page, "code_inline")]


def spans_in(text):
    return re.findall(r"`([^`]+)`", text)


def links(page):
    return [node.attrs.get("href") or node.attrs["src"] for node in _nodes(page, "link", "image")]


def anchors(page):
    """Return the anchors of the headings, as GitHub and GitLab make them."""
    titles = (node.children[0].content for node in _nodes(page, "heading"))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@cache
def sections(page):
    """Return the sections by their headings, without backticks."""
    lines, found, title = PAGES[page].read_text("utf-8").splitlines(keepends=True), {}, ""
    for node in _tree(page).children:
        if node.type == "heading":
            title = node.children[0].content.replace("`", "")
        text, tables = found.get(title, ("", []))
        if node.type == "table":
            headings, *rows = (
                [cell.children[0].content for cell in row.children]
                for row in node.walk()
                if row.type == "tr"
            )
            tables.append([dict(zip(headings, row, strict=True)) for row in rows])
        found[title] = Section(text + "".join(lines[slice(*node.map)]), tables)
    return found


def rows(page, title=None):
    """Return the rows of all tables of a section, or of the page."""
    chosen = [sections(page)[title]] if title else sections(page).values()
    return [row for section in chosen for table in section.tables for row in table]
