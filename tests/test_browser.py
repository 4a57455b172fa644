"""Open the built book in Chromium and look for the faults that only a browser can see.

Run `make book`, then `make browser-test`.
"""

import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

pytestmark = pytest.mark.browser

ROOT = Path(__file__).parents[1]
PHONE = {"width": 390, "height": 844}

SETTLE = """async () => {
    await window.MathJax?.startup?.promise;
    await document.fonts.ready;
    for (const image of document.images) image.loading = "eager";
    await Promise.allSettled([...document.images].map(image => image.decode()));
}"""

# Each script returns one string per occurrence of its fault.
CHECKS = {
    # MathJax reports no error for an unknown macro: it prints the name in red.
    "TeX error": """() => [
        ...document.querySelectorAll("mjx-merror, mjx-assistive-mml mtext[mathcolor=red]"),
        ...document.querySelectorAll("article .math:not(:has(mjx-container))"),
    ].map(node => node.dataset.mjxError ?? node.textContent)""",
    "raw markup": r"""() => {
        const text = document.querySelector("article").cloneNode(true);
        text.querySelectorAll("pre, code, .sig, .math, mjx-container, script, style")
            .forEach(node => node.replaceWith("…"));
        const markup = /:::|```|\$|\*\*|\\[a-zA-Z]{2}|\{[a-z:-]{2,}\}|:(label|class):|\)=\s/g;
        return [...text.textContent.matchAll(markup)]
            .map(hit => hit.input.slice(Math.max(hit.index - 30, 0), hit.index + 30));
    }""",
    "missing image": """() => [...document.images]
        .filter(image => !image.naturalWidth).map(image => image.src.slice(0, 200))""",
    "wider than a phone": """() => {
        const width = document.documentElement.scrollWidth;
        return width > window.innerWidth ? [`${width} px`] : [];
    }""",
}


def listed_pages(entry):
    """Every page at or below an entry of the table of contents."""
    pages = [entry[key] for key in ("root", "file") if key in entry]
    for key in ("parts", "chapters", "sections"):
        pages += [page for child in entry.get(key, []) for page in listed_pages(child)]
    return pages


PAGES = listed_pages(yaml.safe_load((ROOT / "_toc.yml").read_text()))


def find_faults(browser, path):
    """Map each kind of fault on the page to its occurrences."""
    faults = {"remote request": [], "missing file": []}

    def refuse(route):
        faults["remote request"].append(route.request.url)
        route.abort()

    def note_failure(request):
        if request.url.startswith("file:"):
            faults["missing file"].append(request.url)

    with browser.new_context(viewport=PHONE) as context:
        context.set_default_timeout(300_000)
        context.route(lambda url: not url.startswith(("file:", "data:", "blob:")), refuse)
        context.on("requestfailed", note_failure)
        page = context.new_page()
        page.goto(path.as_uri())
        page.evaluate(SETTLE)
        faults |= {kind: page.evaluate(script) for kind, script in CHECKS.items()}
    return {kind: found for kind, found in faults.items() if found}


@pytest.mark.parametrize("page", [*PAGES, "genindex"])
def test_page_has_no_fault(browser, built, page):
    assert find_faults(browser, built / f"{page}.html") == {}


def test_every_page_is_in_the_table_of_contents():
    written = {
        f"book/{path.stem}"
        for path in (ROOT / "book").iterdir()
        if path.suffix in (".md", ".ipynb")
    }
    assert written == set(PAGES)


TABLES = """
| Claim | Evidence | Holds? |
|---|---|---|
| The variance grows as the forcing falls | The exponent of Lemma 2.1 is 1.0 ± 0.1 | Yes |

| Method | Error | Code |
|---|---|---|
| sticky | 2.0 ± 0.2 | `a ± b` |
"""

INDEXED = """
```{index} coupling; sticky
```
```{py:function} estimate()
```
"""

# Pages that Sphinx builds without a warning, and the faults that the browser must find in them.
SAMPLES = {
    "sound": ("$x^2$, $\\boldsymbol{y}$ and `:::`.\n\n:::{note}\nA note.\n:::", set()),
    "tables": (TABLES, set()),
    "indexed": (INDEXED, set()),
    "unbalanced-tex": (r"$\frac{1}{2$", {"TeX error"}),
    "unknown-macro": (r"$\nosuchmacro x$", {"TeX error"}),
    "short-fence": ("::{note}\nA note.\n:::", {"raw markup"}),
    "unclosed-dollar": ("Let $x be small.", {"raw markup"}),
    "detached-role": ("The value is {eval} `x`.", {"raw markup"}),
    "absent-image": ('<img src="absent.png">', {"missing image", "missing file"}),
    "absent-script": ('<script src="absent.js"></script>', {"missing file"}),
    "remote-script": ('<script src="SERVER/script.js"></script>', {"remote request"}),
    "wide": ('<div style="position: absolute; width: 900px">wide</div>', {"wider than a phone"}),
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """The sample pages, built with the book's own configuration."""
    folder = tmp_path_factory.mktemp("samples")
    shutil.copy(ROOT / "_config.yml", folder)
    for name in ("_ext", "_static"):
        shutil.copytree(ROOT / "book" / name, folder / "book" / name)
    shutil.copy(ROOT / "book" / "references.bib", folder / "book")
    first, *others = SAMPLES
    contents = {"format": "jb-book", "root": first, "chapters": [{"file": name} for name in others]}
    (folder / "_toc.yml").write_text(yaml.dump(contents))

    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}"
        for name, (text, _) in SAMPLES.items():
            (folder / f"{name}.md").write_text(f"# Sample\n\n{text.replace('SERVER', address)}\n")
        builder = Path(sys.executable).with_name("jupyter-book")
        subprocess.run([builder, "build", folder, "-W", "-n", "-q"], check=True)
        yield folder / "_build" / "html"


@pytest.mark.parametrize("name", SAMPLES)
def test_each_kind_of_fault_is_found(browser, samples, name):
    assert set(find_faults(browser, samples / f"{name}.html")) == SAMPLES[name][1]


@pytest.mark.parametrize("width", [PHONE["width"], 1280])
def test_only_a_table_of_sentences_unfolds_and_only_on_a_phone(browser, samples, width):
    with browser.new_context(viewport=PHONE | {"width": width}) as context:
        page = context.new_page()
        page.goto((samples / "tables.html").as_uri())
        sentences, numbers = page.locator("article tbody").all()

        def lines(row):
            return len({cell.bounding_box()["y"] for cell in row.locator("td").all()})

        phone = width == PHONE["width"]
        assert (lines(sentences), lines(numbers)) == (3 if phone else 1, 1)
        assert ("Evidence" in sentences.inner_text()) == phone
        assert "Lemma~2.1 is 1.0~±~0.1" in sentences.inner_text().replace("\xa0", "~")
        assert "a ± b" in numbers.inner_text()  # code is left as it was written


def test_the_index_is_in_the_sidebar_and_lists_concepts_alone(browser, samples):
    with browser.new_context() as context:
        page = context.new_page()
        page.goto((samples / "sound.html").as_uri())
        page.locator(".bd-sidebar-primary").get_by_role("link", name="Index", exact=True).click()
        index = page.locator(".concepts")
        index.wait_for()
        assert index.inner_text().split() == ["C", "coupling", "sticky,", "Sample"]
        index.get_by_role("link").click()
        page.wait_for_url("**/indexed.html#*")
