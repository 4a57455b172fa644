"""Make Sphinx's general index an index of concepts, and list it in the table of contents.

The package's names are left out, since the API page lists them. Each entry links to its places
by chapter, where Sphinx would write [1], [2] and so on.
"""

from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.transforms import SphinxTransform


class Concepts(SphinxTransform):
    # After the table of contents is inserted, and before Sphinx collects the entries.
    default_priority = 200

    def apply(self, **kwargs: Any) -> None:
        for entries in self.document.findall(addnodes.index):
            after = entries.next_node(descend=False, siblings=True)
            if isinstance(after, addnodes.desc):
                entries["entries"] = []

        parts = list(self.document.findall(addnodes.toctree))
        if parts and self.env.docname == self.config.root_doc:
            appendices = [p for p in parts if p["caption"] == "Appendices"]
            (appendices or parts)[-1]["entries"].append(("Index", "genindex"))


def use_template(
    app: Sphinx,
    page: str,
    template: str,
    context: dict[str, Any],
    doctree: nodes.document | None,
) -> str | None:
    if page != "genindex":
        return None
    order = list(app.env.collect_relations())

    def places(links: list[tuple[str, str]]) -> list[tuple[str, str, bool]]:
        """A name, an address and whether it is the main place: one for each page, in order."""
        first: dict[str, tuple[str, bool]] = {}
        for main, address in links:  # the main places come first
            first.setdefault(
                address.partition(".html")[0], (address, bool(main))
            )
        return [(name(doc), *first[doc]) for doc in order if doc in first]

    def name(doc: str) -> str:
        if number := app.env.toc_secnumbers.get(doc, {}).get(""):
            return f"Ch.\N{NO-BREAK SPACE}{number[0]}"
        is_root = doc == app.config.root_doc
        return "Front page" if is_root else app.env.titles[doc].astext()

    context["places"] = places
    return "concepts.html"


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_transform(Concepts)
    app.connect("html-page-context", use_template)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
