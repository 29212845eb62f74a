"""Gives MkDocs the pages that are made from other files: the front page and both references."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
MODULES = ("", ".events", ".models", ".traffic", ".simopt", ".torch")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    headers = sorted((ROOT / "cpp/include/simgrad").glob("*.hpp"))
    listings = (f"## {path.name}\n\n```cpp\n{path.read_text()}```\n" for path in headers)
    pages = {
        "index.md": (ROOT / "README.md").read_text().replace("](docs/", "]("),
        "python.md": "\n\n".join(["# Python reference", *(f"::: simgrad{m}" for m in MODULES)]),
        "cpp.md": "\n".join(["# C++ reference\n", *listings]),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for path in (ROOT / "LICENSE", ROOT / "CHANGELOG.md", *(ROOT / "examples").rglob("*.[cpt]*")):
        files.append(File.generated(config, str(path.relative_to(ROOT)), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    return markdown.replace("](../examples/", "](examples/")
