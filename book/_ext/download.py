"""Make the download button save the reader's copy of a notebook.

Under file:// a browser shows a linked file and does not save it, so each page carries its copy.
"""

from base64 import b64encode
from pathlib import Path
from typing import Any

from reader_copies import reader_copies
from sphinx.application import Sphinx

SAVE = (
    "Object.assign(document.createElement('a'), {{download: '{name}', "
    "href: 'data:application/x-ipynb+json;base64,{content}'}}).click()"
)

copies: dict[str, str] = {}


def make_copies(app: Sphinx) -> None:
    copies.update(reader_copies(Path(app.srcdir)))


def replace_button(
    app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: Any
) -> None:
    name = f"{Path(page).name}.ipynb"
    if name not in copies or context.get("page_source_suffix") != ".ipynb":
        return
    content = b64encode(copies[name].encode()).decode()
    for group in context["header_buttons"]:
        if group.get("label") == "download-buttons":
            group["buttons"][0] = {
                "type": "javascript",
                "javascript": SAVE.format(name=name, content=content),
                "text": ".ipynb",
                "tooltip": "Download this notebook",
                "icon": "fas fa-file",
                "label": "download-notebook-button",
            }


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", make_copies)
    app.connect(
        "html-page-context", replace_button, priority=600
    )  # after the theme
    return {"parallel_read_safe": True, "parallel_write_safe": True}
