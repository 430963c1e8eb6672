"""The error for a sweep that didn't finish, which the command line reports with status 1."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:  # the solver and the stream do without Polars, which is slow to load
    import polars as pl


class SweepError(RuntimeError):
    """Some runs failed, or the sweep could not go on. What finished is in the results folder."""

    def __init__(self, message: str, runs: "pl.DataFrame | None" = None) -> None:
        super().__init__(message)
        self.runs = runs  # those that finished, where the sweep got to its end
