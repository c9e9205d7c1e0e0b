"""Builds the manual as a website in build/docs/html, with Sphinx. Any warning fails the build.

The pages are gathered in build/docs/source, in the layout of the repository, so that their links work in both places.
"""

import ast
import inspect
import re
import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import main as sphinx

ROOT = Path(__file__).resolve().parents[2]
SOURCE, SITE = ROOT / "build/docs/source", ROOT / "build/docs/html"

sys.path.insert(0, str(ROOT / "tests/support"))
from public import members_of, public_objects  # noqa: E402

# The reference's sections, each with the packages that define its objects. The first takes all the others.
SECTIONS = {
    "Fields, ensembles and data": (),
    "Grids and points": ("domains",),
    "Covariances": ("covariances",),
    "Transforms": ("transforms",),
    "Methods": ("sampling",),
    "Plots": ("plot",),
    "Errors": ("core",),
}


def write(name: str, text: str) -> None:
    (SOURCE / name).parent.mkdir(parents=True, exist_ok=True)
    (SOURCE / name).write_text(text, "utf-8")


def heading(title: str, underline: str = "=") -> str:
    return f"{title}\n{underline * len(title)}\n\n"


def without_folder_links(page: Path) -> str:
    """The page's text. A website cannot list a folder, so a link to one becomes plain text."""
    link = r"\[([^\]]+)\]\(([^):#]+)\)"

    def rewrite(match: re.Match[str]) -> str:
        label, target = match.groups()
        return label if (page.parent / target).is_dir() else match[0]

    return re.sub(link, rewrite, page.read_text("utf-8"))


def navigation(caption: str, pages: list[str]) -> str:
    entries = "\n".join(pages)
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def front_page() -> str:
    """The README, with every page in the navigation, in the order of the README's own table."""
    readme = without_folder_links(ROOT / "README.md")
    pages = sorted((f"docs/{page.name}" for page in ROOT.glob("docs/*.md")), key=readme.rfind)
    development = sorted(f"docs/development/{page.name}" for page in ROOT.glob("docs/development/*.md"))
    return readme + navigation("Manual", [*pages, "gallery", "reference"]) + navigation("Development", development)


def write_reference() -> None:
    """A table of all public objects, and one page for each."""
    names: dict[str, list[str]] = {title: [] for title in SECTIONS}
    for name, item in public_objects().items():
        package = item.__module__.split(".")[1]
        names[next((title for title in SECTIONS if package in SECTIONS[title]), next(iter(SECTIONS)))].append(name)
        page = f"{heading(name)}.. currentmodule:: ensemble\n\n"
        page += f".. auto{'class' if inspect.isclass(item) else 'function'}:: ensemble.{name}\n\n"
        for member in members_of(item):
            attribute = getattr(item, member)
            kind = "method" if inspect.isroutine(attribute) and callable(attribute) else "property"
            page += f"   .. auto{kind}:: {member}\n"
        write(f"reference/{name}.rst", page)
    text = heading("API reference") + "All names are in ``ensemble``, which the examples import as ``en``.\n\n"
    for title, listed in names.items():
        text += heading(title, "-") + ".. currentmodule:: ensemble\n\n.. autosummary::\n   :nosignatures:\n\n"
        text += "".join(f"   {name}\n" for name in listed) + "\n.. toctree::\n   :hidden:\n\n"
        text += "".join(f"   reference/{name}\n" for name in listed) + "\n"
    write("reference.rst", text)


def gallery() -> str:
    """One section for each script in docs/gallery: its docstring, the picture that it draws, and its code."""
    text = heading("Gallery") + "Each picture is drawn by the code below it, whenever this site is built.\n\n"
    for script in sorted(ROOT.glob("docs/gallery/*.py")):
        code = script.read_text("utf-8")
        title, _, description = (ast.get_docstring(ast.parse(code)) or script.stem).partition("\n\n")
        body = re.sub(r'(?s)\A""".*?"""\s*', "", code)
        write(f"gallery/{script.name}", body)
        text += f"{heading(title.rstrip('.'), '-')}{description}\n\n"
        text += f".. plot:: gallery/{script.name}\n   :alt: {title}\n\n.. literalinclude:: gallery/{script.name}\n\n"
    return text


if __name__ == "__main__":
    shutil.rmtree(SOURCE.parent, ignore_errors=True)
    for folder in "docs", "workflows", "cluster-configs":
        shutil.copytree(ROOT / folder, SOURCE / folder, ignore=shutil.ignore_patterns("runs", "__pycache__"))
    shutil.copy(ROOT / "LICENSE", SOURCE)
    for page in ROOT.glob("docs/**/*.md"):
        write(page.relative_to(ROOT).as_posix(), without_folder_links(page))
    write("index.md", front_page())
    write("gallery.rst", gallery())
    write_reference()
    options = [
        "--conf-dir",
        ROOT / "docs/site",
        "--doctree-dir",
        SOURCE.parent / "cache",
        "--fail-on-warning",
        "--quiet",
    ]
    if sphinx([str(word) for word in (*options, SOURCE, SITE)]):
        sys.exit("The site has the faults listed above.")
    print(f"Open {SITE.relative_to(ROOT)}/index.html")
