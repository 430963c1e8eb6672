"""The parameter `configuration` of the policies that keep to one."""

from collections.abc import Sequence

from policies.helpers.errors import InputError, suggest


def configuration_index(name: str | None, names: Sequence[str]) -> int:
    """By its name, or else by its number from 0. Without either, the first."""
    if name is None:
        return 0
    if name in names:
        return names.index(name)
    if name.isdecimal() and int(name) < len(names):
        return int(name)
    raise InputError(f"there is no configuration '{name}'. {suggest(name, names)}")
