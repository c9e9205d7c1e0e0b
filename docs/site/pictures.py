"""Draws the manual's pictures again: `python docs/site/pictures.py [docs/PAGE.md ...]`, by default for all pages.

A page's example saves its figure as NAME.png, and the page shows it as images/NAME.png.
"""

import sys
import tempfile
from pathlib import Path

from PIL import Image

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests/support"))
from pages import IMAGES, PAGES, pictures_on, run_examples

# A palette makes a file about a third as large. With fewer colours than these, a colour bar shows steps.
COLOURS = 256


def redraw(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        result = run_examples(page, folder)
        print(result.stdout, end="")
        if result.returncode:
            sys.exit(f"An example of {page.name} failed:\n{result.stderr}")
        for name in pictures_on(page):
            drawn = Path(folder, name)
            if not drawn.exists():
                sys.exit(f"{page.name} shows {name}, but none of its examples saves that.")
            with Image.open(drawn) as picture:
                small = picture.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=3)
            small.save(IMAGES / name, optimize=True)
            print(f"docs/images/{name}: {(IMAGES / name).stat().st_size // 1000} kB")


if __name__ == "__main__":
    named = [Path(word) for word in sys.argv[1:]]
    for page in named or filter(pictures_on, PAGES):
        redraw(page)
