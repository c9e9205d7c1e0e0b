"""Files that come with the package."""

from pathlib import Path


def shipped_folder(name: str) -> Path:
    """The folder of that name, which is inside the package after installation, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    packed = package / f"_{name.replace('-', '_')}"
    return packed if packed.is_dir() else package.parent / name
