"""A MkDocs hook that brings in the files outside docs/, and lists the public names in the reference.

The pages link to each other as they lie in the repository. Here those links are turned to the site's layout.
"""

import ast
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
#: From a path in the repository to its path on the site.
OUTSIDE = {
    **{f"sample_data/{path.name}": f"sample_data/{path.name}" for path in (ROOT / "sample_data").glob("*.*")},
    "sample_data/README.md": "sample_data/index.md",
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CITATION.cff": "CITATION.cff",
    "LICENSE": "licence.md",
}
_ORIGINS = {on_site: source for source, on_site in OUTSIDE.items()}
_RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:|/)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, on_site in OUTSIDE.items():
        files.append(File.generated(config, on_site, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    here = page.file.src_uri
    folder = posixpath.dirname(_ORIGINS.get(here, f"docs/{here}"))

    def on_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[0]))
        return posixpath.relpath(
            OUTSIDE.get(target) or posixpath.relpath(target, "docs"), posixpath.dirname(here) or "."
        )

    if here == "reference.md":
        markdown += "".join(f"\n::: mplor_cli.{name}\n" for name in _public_names())
    return _RELATIVE_LINK.sub(on_site, markdown)


def _public_names() -> list[str]:
    """The functions and classes in `mplor_cli.__all__`, read from this checkout and not from an installed release."""
    module = ast.parse((ROOT / "mplor_cli" / "__init__.py").read_text())
    values = {ast.unparse(node.targets[0]): node.value for node in module.body if isinstance(node, ast.Assign)}
    return sorted(set(ast.literal_eval(values["__all__"])) - {"__version__"}, key=str.lower)
