"""A run, its accounts, and the compiled loop."""


class Run:
    """Controllers that the first release pickled name this class; `upgrades` reads what it held.

    Today's run is `replay.engine.run.Run`.
    """
