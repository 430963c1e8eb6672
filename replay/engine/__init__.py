"""A run, its accounts, and the compiled loop."""


class Run:
    """Controllers that the first release pickled name this class; `format_1` reads what it held.

    Today's run is `replay.engine.run.Run`.
    """
