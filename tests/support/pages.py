"""The pages of the manual, the program that each one's examples make, and the pictures that it shows."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [*MANUAL, *sorted(ROOT.glob("docs/development/*.md"))]
IMAGES = ROOT / "docs/images"
BLOCK = re.compile(r"(?:<!-- (not run|file: \S+) -->\n+)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def script_of(page):
    """A program of the page's Python blocks, its `ensemble` commands and the files that it marks, in order."""
    steps = []
    for mark, language, text in BLOCK.findall(page.read_text("utf-8")):
        if mark.startswith("file: "):
            name = mark.removeprefix("file: ")
            steps.append(f"__import__('pathlib').Path({name!r}).write_text({text!r}, 'utf-8')")
        elif language == "python" and not mark:
            steps.append(text)
        elif language == "sh" and not mark:
            for line in text.splitlines():
                if line.startswith("ensemble "):
                    command = [sys.executable, "-m", *shlex.split(line, comments=True)]
                    steps.append(f"__import__('subprocess').run({command}, check=True)")
    return "\n".join(steps)


def run_examples(page, folder):
    """Run the page's examples in `folder`, where they leave their pictures."""
    settings = {"MPLBACKEND": "agg", "MATPLOTLIBRC": str(ROOT / "docs/site/matplotlibrc")}
    command = [sys.executable, "-c", script_of(page)]
    return subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True, text=True)


def pictures_on(page):
    """The file names of the pictures that the page shows."""
    links = re.findall(r"!\[[^\]]*\]\(([^)]+)\)", page.read_text("utf-8"))
    return [Path(link).name for link in links]
