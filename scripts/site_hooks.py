"""What MkDocs adds to the pages in `docs/`, which are written to be read as plain Markdown too."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
# In `api.md`, each row of a table begins with one public name.
NAME = re.compile(r"^\| `([\w.]+)` \|", re.MULTILINE)
FORMULA = re.compile(r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8")
    pages = {"index.md": readme.replace("](docs/", "](")}
    for name in NAME.findall((ROOT / "docs/api.md").read_text("utf-8")):
        pages[f"reference/{name}.md"] = f"---\ntitle: {name}\n---\n::: torch_admm.{name}\n"
    for path in EXAMPLES:
        code = path.read_text("utf-8")
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n\n```python\n{code}```\n"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        markdown = NAME.sub(r"| [`\1`](reference/\1.md) |", markdown)
    return re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples/\1.md)", markdown)


def on_page_content(content, **_):
    """Browsers draw MathML by themselves, so that the site needs no script from elsewhere."""

    def typeset(found):
        latex = html.unescape(found[2])
        return f"<p>{convert(latex, display='block')}</p>" if found[1] == "div" else convert(latex)

    return FORMULA.sub(typeset, content)
