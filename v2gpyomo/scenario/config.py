"""The schema of `scenario.toml`."""

from typing import Any, Literal

from pydantic import Field

from v2gpyomo.scenario.options import ModelOptions, Section, SolveOptions


class Config(Section):
    """A scenario file, after `extends` and overrides."""

    currency: str = Field("CHF", description="A label for prices and costs.")
    model: ModelOptions = Field(default_factory=ModelOptions)
    objective: dict[str, dict[str, Any] | Literal[False]] = Field(
        {}, description="Terms and their keys, which each term's block checks; `false` removes one."
    )
    solve: SolveOptions = Field(default_factory=SolveOptions)

    @property
    def terms(self) -> dict[str, dict[str, Any]]:
        """The objective terms in force, with their keys."""
        chosen = {name: keys for name, keys in self.objective.items() if keys is not False}
        return chosen if chosen or "energy_cost" in self.objective else {"energy_cost": {}}
