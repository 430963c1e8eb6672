"""Classes of `adaptive` that earlier formats' pickles name. They only have to load."""


class Retired:
    """Takes the place of a part that is gone."""

    def __new__(cls, *fields: object) -> "Retired":
        return super().__new__(cls)


class Rehearsal:
    pass


Stage = Retired
