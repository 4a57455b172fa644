"""Decide where the built pages may break a line, and which tables a phone should unfold.

Computed numbers and tables exist only once a page has run, so this cannot be done in the source.
"""

import re
from statistics import mean

from docutils import nodes
from sphinx.application import Sphinx

NO_BREAK = "\N{NO-BREAK SPACE}"
NUMBERED = "Algorithm|Assumption|Chapter|Corollary|Exercise|Fig\\.|Figure|Lemma|Proposition|Theorem"
VERBATIM = (nodes.FixedTextElement, nodes.literal, nodes.math)


def is_prose(text: nodes.Text) -> bool:
    node = text.parent
    while node is not None and not isinstance(node, VERBATIM):
        node = node.parent
    return node is None


def tie(doctree: nodes.document) -> None:
    """Keep a value on one line with its error, and a name such as "Lemma" with its number."""
    for text in list(doctree.findall(nodes.Text)):
        tied = text.replace(" ± ", f"{NO_BREAK}±{NO_BREAK}")
        tied = re.sub(
            rf"\b({NUMBERED}) (?=\d|[A-Z]\.\d)", rf"\1{NO_BREAK}", tied
        )
        if tied != text and is_prose(text):
            text.parent.replace(text, nodes.Text(tied))


def words(cell: nodes.entry) -> int:
    prose = " ".join(filter(is_prose, cell.findall(nodes.Text)))
    return len(re.findall(r"[A-Za-z]{2,}", prose))


def label_cells(table: nodes.table) -> None:
    """Repeat each column's heading in its cells, if the table holds sentences.

    The style sheet shows these labels on a phone only, where it makes a block of each row.
    """
    heading, *rows = table.findall(nodes.row)
    if (
        len(heading) < 3
        or not rows
        or mean(sum(map(words, row)) for row in rows) < 9
    ):
        return
    table["classes"].append("sentences")
    for row in rows:
        for name, cell in zip(heading[1:], row[1:], strict=True):
            if name.astext() and cell.astext():
                label = nodes.inline("", name.astext(), classes=["column-name"])
                cell.next_node(nodes.paragraph).insert(0, label)


def prepare(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    tie(doctree)
    for table in doctree.findall(nodes.table):
        label_cells(table)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-resolved", prepare)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
