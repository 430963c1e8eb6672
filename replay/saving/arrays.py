"""The arrays inside NamedTuples and records, by names such as accounts/totals/period."""

from typing import Any

import numpy as np

from policies.samples import Samples

Arrays = dict[str, Any]


def flattened(prefix: str, value: Any) -> Arrays:
    """Views, through which `value` can be written too. Whatever is no array is left out."""
    if hasattr(value, "_asdict"):
        parts = value._asdict()
    elif not isinstance(value, np.ndarray):
        return {}
    elif value.dtype.names:
        parts = {name: value[name] for name in value.dtype.names}
    else:
        return {prefix: value}
    flat: Arrays = {}
    for name, part in parts.items():
        flat |= flattened(f"{prefix}/{name}", part)
    return flat


def refilled(prefix: str, value: Any, saved: Arrays) -> Any:
    """`value` with the saved arrays, which may have grown. An array that wasn't saved stays."""
    if hasattr(value, "_asdict"):
        parts = value._asdict().items()
        return value._make(refilled(f"{prefix}/{name}", part, saved) for name, part in parts)
    if not isinstance(value, np.ndarray):
        return value
    if not value.dtype.names:
        return np.array(saved.get(prefix, value), value.dtype, order="C")
    for name, field in flattened(prefix, value).items():
        field[...] = saved.get(name, field)
    return value


def of_samples(samples: Samples, *names: str) -> Arrays:
    """The filled part of those arrays, one configuration after another."""
    arrays = {"samples/sizes": samples.sizes}
    for name in names:
        filled = [getattr(samples, name)[k, ..., :size] for k, size in enumerate(samples.sizes)]
        joined = np.concatenate(filled, axis=-1)
        arrays[f"samples/{name}"] = joined[0] if name == "values" else joined
    return arrays


def refill_samples(samples: Samples, saved: Arrays, *names: str) -> None:
    sizes = saved["samples/sizes"]
    samples.grow(max(samples.values.shape[3], int(sizes.max())))
    for k, (size, end) in enumerate(zip(sizes, sizes.cumsum(), strict=True)):
        for name in names:
            getattr(samples, name)[k, ..., :size] = saved[f"samples/{name}"][..., end - size : end]
    samples.sizes[:] = sizes
