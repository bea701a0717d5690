"""Whether integers exist that fit a relaxed point. Read from the rows alone, so it holds for any block."""

from typing import NamedTuple

import numpy as np

from v2gpyomo.engine.compile.part import COLUMNS, ROWS, Part
from v2gpyomo.engine.compile.program import CORE, CUT

TOLERANCE = 5e-6  # far enough below the 1e-4 of a valid schedule for errors to add up over a day


class Fit(NamedTuple):
    x: np.ndarray  # with whole numbers in the integer columns: those that fit, or else the nearest
    broken: np.ndarray  # by group
    share: np.ndarray  # by integer column: what it would be if it could be fractional
    idle: np.ndarray  # by integer column: the next value fits as well
    loose: np.ndarray  # by group and block: it has a row that no fractional integers can keep either


class Completion:
    def __init__(self, part: Part) -> None:
        program = self.program = part.program
        self.groups = part.group_count
        self.columns = np.flatnonzero(program.integer)
        height = part.starts[-1, ROWS]
        row = np.repeat(np.arange(len(program.tier)), np.diff(program.matrix.indptr))
        entries = np.flatnonzero(program.integer[program.matrix.indices] & (program.tier < CUT)[row])
        row, value = row[entries], program.matrix.data[entries]
        column = (np.cumsum(program.integer) - 1)[program.matrix.indices[entries]]
        counts = np.bincount(row, minlength=len(program.tier))
        alone = counts[row] == 1
        self.row, self.column, self.value = row[alone], column[alone], value[alone]
        # A switch has no meaning but in lazy rows, so that off is never worse than on.
        self.switch = program.cost[self.columns] == 0
        self.switch[column[program.tier[row] == CORE]] = False
        self.checked = np.flatnonzero(
            ((counts > 0) | (program.tier != CORE))[:height] & (program.tier < CUT)[:height]
        )
        self.checked_group = part.group_of(ROWS)[self.checked]
        self.optional = np.flatnonzero(program.tier[:height] != CORE)
        self.row_group, self.blocks = part.group_of(ROWS), int(program.block.max(initial=0)) + 1
        self.column_group = part.group_of(COLUMNS)
        self.curved = [row for row in program.nonlinear if program.integer[row.columns].any()]
        for curved in self.curved:
            self.switch[np.isin(self.columns, curved.columns)] = False

    def fit(self, x: np.ndarray, settled: np.ndarray | None = None) -> Fit:
        """The integers of the `settled` groups stay as they are."""
        program, columns, row = self.program, self.columns, self.row
        rest = (program.matrix @ np.where(program.integer, 0.0, x))[row]
        ends = (
            (program.row_lower[row] - rest - TOLERANCE) / self.value,
            (program.row_upper[row] - rest + TOLERANCE) / self.value,
        )
        least, most = program.lower[columns], program.upper[columns]
        np.maximum.at(least, self.column, np.minimum(*ends))
        np.minimum.at(most, self.column, np.maximum(*ends))
        low, high = np.ceil(least), np.floor(most)
        with np.errstate(invalid="ignore", divide="ignore"):
            between = high + np.clip(np.nan_to_num((least - high) / (least - high + low - most)), 0, 1)
        wanted = np.where(self.switch & np.isfinite(low), low, np.round(x[columns]))
        share = np.where(low <= high, np.clip(wanted, low, high), between)
        share = np.clip(share, program.lower[columns], program.upper[columns])
        if settled is not None:
            share = np.where(settled[self.column_group[columns]], np.round(x[columns]), share)

        whole = x.copy()
        whole[columns] = np.round(share)
        excess = program.excess(whole)[self.checked]
        broken = np.bincount(self.checked_group[excess > 2 * TOLERANCE], minlength=self.groups) > 0
        for curved in self.curved:
            if not curved.lower - TOLERANCE <= curved.evaluate(whole) <= curved.upper + TOLERANCE:
                broken[self.column_group[curved.columns[0]]] = True
        # Rounding can also move the objective, which the bound knows nothing of.
        moved = np.abs(program.column_costs(whole) - program.column_costs(x)) > TOLERANCE
        broken[self.column_group[moved]] = True
        broken = broken if settled is None else broken & ~settled
        loose = np.zeros((self.groups, self.blocks), bool)
        if broken.any():
            fractional = x.copy()
            fractional[columns] = np.where(self.switch & np.isfinite(least), least, x[columns])
            over = self.optional[program.excess(fractional)[self.optional] > 2 * TOLERANCE]
            rows = np.r_[over, row[(least > most)[self.column]]]
            loose[self.row_group[rows], program.block[rows]] = True
        return Fit(whole, broken, share, low < high, loose & broken[:, None])
