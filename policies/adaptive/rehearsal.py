"""Names by which Controllers of format 2 pickled `adaptive`'s rule. It starts afresh on loading."""


class Retired:
    """Takes the place of a tuple of that rule's state."""

    def __new__(cls, *fields: object) -> "Retired":
        return super().__new__(cls)


class Rehearsal:
    pass


Stage = Retired
