"""What MkDocs adds to docs/: the README, the vignettes with their output, and the API reference.

Pages link to each other by their places in the repository, so they can be read there too.
"""

import html
import logging
import os
import posixpath
import re
import time
import traceback

import api_reference
import examples
import pandas as pd
from examples import ROOT
from mkdocs.structure.files import File

from pymarray.parity import session

log = logging.getLogger("mkdocs.hooks")
_OUTSIDE_DOCS = {"README.md": "overview.md", "CONTRIBUTING.md": "contributing.md"}
_LINK = re.compile(r"\[([^\[\]]*)\]\((?!\w+:)([^)#\s]+)(#[^)\s]*)?\)")


def on_config(config):
    """Fill in the two sections of the navigation that follow from the files and the code."""
    sections = {
        name: pages
        for entry in config.nav
        if isinstance(entry, dict)
        for name, pages in entry.items()
    }
    sections["Results"] += sorted(f"results/{page.name}" for page in ROOT.glob("docs/results/*.md"))
    sections["API"] += [f"api/{api_reference.page_name(each)}" for each in api_reference.public()]


def on_files(files, config):
    made = {uri: (ROOT / path).read_text(encoding="utf-8") for path, uri in _OUTSIDE_DOCS.items()}
    made |= {f"api/{name}": text for name, text in api_reference.pages().items()}
    for page in sorted(ROOT.glob("vignettes/*.md")):
        try:
            made |= _executed(page)
        except Exception:  # Fails a strict build, once every vignette has had its turn.
            log.error("%s failed:\n%s", page.name, traceback.format_exc())
    for uri, content in made.items():
        files.append(File.generated(config, uri, content=content))


def on_page_markdown(markdown, page, config, files):
    """Turn links within the repository into links within the site."""
    uri = page.file.src_uri
    if uri.startswith("api/"):
        return markdown
    origins = {there: here for here, there in _OUTSIDE_DOCS.items()}
    origin = origins.get(uri, uri if uri.startswith("vignettes/") else f"docs/{uri}")

    def relink(link):
        path = posixpath.normpath(posixpath.join(posixpath.dirname(origin), link[2]))
        target = _OUTSIDE_DOCS.get(path, path.removeprefix("docs/"))
        if target not in files.src_uris:
            # Source files are not on the site. A link to nothing stays, for MkDocs to report.
            return link[1] if (ROOT / path).exists() else link[0]
        relative = posixpath.relpath(target, posixpath.dirname(uri) or ".")
        return f"[{link[1]}]({relative}{link[3] or ''})"

    return _LINK.sub(relink, markdown)


def _executed(page):
    """A vignette with its output after each example, and its figures, by their places."""
    uri, text = f"vignettes/{page.name}", page.read_text(encoding="utf-8")
    if "r" in examples.needs(page) and (reason := session.unavailable()):
        in_ci = os.environ.get("CI", "").lower() in ("true", "1")
        log.log(logging.WARNING if in_ci else logging.INFO, "%s was not run: %s", uri, reason)
        return {uri: text.replace("\n", "\n\n*Not run: this site was built without R.*\n", 1)}
    started, lines, figures = time.perf_counter(), text.splitlines(), {}
    for example, output in examples.run(page):
        if example.kind == "claim":
            lines[example.start : example.end] = [""] * (example.end - example.start)
            continue
        shown = _printed(output)
        for image in output.figures:
            name = f"{page.stem}-{len(figures) + 1}.png"
            figures[f"vignettes/{name}"] = image
            shown.append(f"![The figure that the code above draws]({name})")
        lines[example.end - 1] += "".join(f"\n\n{part}" for part in shown)
    log.info("Ran %s in %.1f s", uri, time.perf_counter() - started)
    return {uri: "\n".join(lines), **figures}


def _printed(output):
    """The text and the value of an example, as HTML."""
    value, text, tables = output.value, output.text, []
    if isinstance(value, pd.DataFrame):
        table = value.to_html(border=0, float_format=_number, index_names=False)
        tables = [re.sub(r' class="dataframe"| style="[^"]*"', "", table)]
    elif value is not None and not output.figures:
        text += repr(value)
    printed = [f'<pre class="output">{html.escape(text.strip())}</pre>'] if text.strip() else []
    return printed + [f'<div class="output">{table}</div>' for table in tables]


def _number(value):
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
