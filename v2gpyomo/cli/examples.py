"""`v2gpyomo examples`."""

from pathlib import Path
from typing import Annotated

import typer

from v2gpyomo.cli import common
from v2gpyomo.scenario.examples import PREFIX, copy_examples, example_scenarios, story


def examples(
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="Copy the scenarios and models to this new folder.")
    ] = None,
) -> None:
    """List the example scenarios, or copy them out to edit."""
    if folder is not None:
        copy_examples(folder)
        common.say(f"The examples are in {folder / 'scenarios'} and {folder / 'models'}.")
        return
    scenarios = example_scenarios()
    width = max(map(len, scenarios), default=0)
    for name, path in scenarios.items():
        common.say(f"{PREFIX}{name:{width}}  {story(path)}")
    common.say("\nAll are synthetic. Run one with: v2gpyomo solve example:NAME --out result")
    if studies := [name for name, path in scenarios.items() if (path / "study.toml").is_file()]:
        common.say(f"Run a study ({', '.join(studies)}) with: v2gpyomo study example:NAME --out study")
