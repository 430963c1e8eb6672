"""Classes that format 2 pickles name, for `adaptive`'s former rule. They only have to load."""


class Retired:
    """Takes the place of a tuple of that rule's state."""

    def __new__(cls, *fields: object) -> "Retired":
        return super().__new__(cls)


class Rehearsal:
    pass


Stage = Retired
