"""A scenario at a glance, as HTML for a notebook."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
import pandas as pd

from v2gpyomo.errors import count
from v2gpyomo.scenario.config import Config
from v2gpyomo.scenario.origin import own_blocks

_ROWS, _SERIES = 6, 12
_WIDTH, _HEIGHT = 240, 22


def summary_html(
    config: Config,
    times: pd.DatetimeIndex,
    end: pd.Timestamp,
    tables: Mapping[str, pd.DataFrame],
    series: Mapping[str, np.ndarray],
    warnings: Sequence[str],
) -> str:
    """It shows the tables as they are, so it works on edits that would not pass the checks."""
    sizes = ", ".join(
        count(len(table), kind.removesuffix("s")) for kind, table in tables.items() if len(table)
    )
    blocks = [getattr(each, "__name__", None) or str(each).rpartition(":")[2] for each in own_blocks(config)]
    facts = {
        "Horizon": f"{times[0]:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} ({config.horizon.timezone}), "
        f"{count(len(times), 'step')} of {config.horizon.step_minutes} minutes",
        "Objective": f"{', '.join(config.terms) or 'only the penalties'}, in {config.currency}",
        "Own blocks": ", ".join(blocks),
        "Products": ", ".join(config.product_list),
    }
    rows = [_row(name, escape(text)) for name, text in facts.items() if text]
    rows += [_row(name, _sparkline(values)) for name, values in list(series.items())[:_SERIES]]
    if len(series) > _SERIES:
        rows.append(_row("", f"and {len(series) - _SERIES:,} more series"))
    rows += [_row("Warning", escape(warning)) for warning in warnings]
    folded = [
        f'<details><summary>{kind}</summary><div style="overflow-x:auto">'
        f"{table.to_html(max_rows=_ROWS, border=0, na_rep='')}</div></details>"
        for kind, table in tables.items()
        if len(table)
    ]
    # The classes keep a notebook from setting what lies between two dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>Scenario</strong>: {sizes}</p>'
        f"<table>{''.join(rows)}</table>{''.join(folded)}</div>"
    )


def _row(name: str, html: str) -> str:
    left = 'style="text-align:left"'
    return f"<tr><th {left}>{escape(str(name))}</th><td {left}>{html}</td></tr>"


def _sparkline(series: np.ndarray) -> str:
    values = pd.to_numeric(pd.Series(np.ravel(series)), errors="coerce").to_numpy(float)
    if not len(values) or not np.isfinite(values).all():
        return "has gaps"
    low, high = values.min(), values.max()
    means = np.array([part.mean() for part in np.array_split(values, min(len(values), _WIDTH))])
    x = np.linspace(0, _WIDTH, len(means) + 1).repeat(2)[1:-1]
    y = (1 + (_HEIGHT - 2) * ((high - means) / (high - low) if high > low else means * 0 + 0.5)).repeat(2)
    points = " ".join(f"{across:.1f},{down:.1f}" for across, down in zip(x, y, strict=True))
    return (
        f'<svg width="{_WIDTH}" height="{_HEIGHT}" style="vertical-align:middle"><polyline points="{points}" '
        f'fill="none" stroke="currentColor"/></svg> {low:.4g} to {high:.4g}'
    )
