"""ensemble new"""

import re
from pathlib import Path
from typing import Annotated

import typer

from ensemble.cli.commands.shared import Json, show
from ensemble.core.errors import InputError, suggest
from ensemble.core.shipped import shipped_folder
from ensemble.core.wording import listed


def new(
    name: Annotated[str | None, typer.Argument(help="A workflow, or a template such as slurm.yaml or crontab.")] = None,
    json: Json = False,
) -> None:
    """Copy a shipped workflow here. Without a name, list them."""
    workflows = {path.stem: path for path in sorted(shipped_folder("workflows").glob("*.toml"))}
    if name is None:
        titles = {key: path.read_text("utf-8").splitlines()[0].lstrip("# ") for key, path in workflows.items()}
        show(titles, (f"{key:<22}{title}" for key, title in titles.items()), json)
        return
    templates = {path.name: path for path in sorted(shipped_folder("cluster-configs").rglob("*")) if path.is_file()}
    workflow = (workflows | templates).get(name.lower().removesuffix(".toml"))
    if workflow is None:
        raise InputError(f"There is no workflow or template called '{name}'. {suggest(name, workflows | templates)}")
    text = workflow.read_text("utf-8")
    companions = re.findall(r'^\w+ = "([\w-]+\.(?:py|csv|msh))', text, re.MULTILINE)
    for folder in re.findall(r'^template = "([\w-]+)"', text, re.MULTILINE):
        companions += [f"{folder}/{file.name}" for file in sorted((workflow.parent / folder).iterdir())]
    files = {Path(file): (workflow.parent / file).read_bytes() for file in (workflow.name, *companions)}
    try:
        for path, data in files.items():
            if path.exists() and path.read_bytes() != data:
                raise InputError(f"{path} exists and has other content. Move it away, or work in another folder.")
        for path, data in files.items():
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(data)
    except OSError as error:
        raise InputError(f"Cannot write {error.filename} here: {error.strerror}. Work in another folder.") from None
    names = list(map(str, files))
    step = "edit it, as its comments say." if workflow.name in templates else f"ensemble run {workflow.name}"
    show({"files": names}, [f"Wrote {listed(names)}. Next: {step}"], json)
