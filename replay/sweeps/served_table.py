"""The table of a log that has only the served outcomes, laid out for drawing the others."""

import numpy as np

from replay.scenarios.arrivals import classes_of
from replay.scenarios.served import ServedLog
from replay.traces.spool import Spool

_COPIED = 2**16  # rows at a time


def sorted_by_cell(
    rows: Spool, history: int, served: int, context: int, own: list[list[int]], classes: int
) -> tuple[ServedLog, Spool]:
    """The log and its table. The first rows are the `history`, which is not drawn on."""
    table, seen, cells = Spool(rows.width + 1), np.zeros(classes, np.int64), []
    for start in range(0, rows.rows, _COPIED):
        part = rows.read(start, min(start + _COPIED, rows.rows))
        kinds = classes_of(part, context)
        order, sizes = np.argsort(kinds, kind="stable"), np.bincount(kinds, minlength=classes)
        places = np.argsort(order) + (seen - sizes.cumsum() + sizes)[kinds]
        seen += sizes
        table.append(np.column_stack([part, places]))
        cells.append(part[:, served].astype(np.int64) * classes + kinds)
    of_the_log = np.concatenate(cells)[history:]
    order = history + np.argsort(of_the_log, kind="stable")
    for start in range(0, len(order), _COPIED):
        table.append(table.take(order[start : start + _COPIED]))
    counts = np.bincount(of_the_log, minlength=len(own) * classes).reshape(len(own), classes).T
    return ServedLog(served, context, own, counts, rows.rows), table
