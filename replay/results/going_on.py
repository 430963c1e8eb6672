"""Going on from a results folder: the sweep that its manifest describes, with other flags."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from policies.catalogue import BY_NAME
from policies.helpers.errors import InputError
from replay.plugins.specs import PolicySpec, Spec, parse_specs, source_file
from replay.results.folder import MANIFEST, read_manifest
from replay.sweeps.building import from_trace
from replay.sweeps.experiment import BUILT_IN, checked_experiment
from replay.sweeps.sweep import Reader, Sweep, assemble, prepare, scheduler_of, sets_the_scheduler
from replay.traces.opening import FRAME, GENERATED
from replay.traces.source import Notify, silent


def manifest_of(experiment: str | PathLike[str]) -> Path | None:
    """The manifest, if `experiment` is a results folder or a manifest that one has kept."""
    if isinstance(experiment, str) and experiment.lower() in BUILT_IN:
        return None
    if (path := Path(experiment).expanduser()).is_dir():
        return path / MANIFEST
    return path if re.fullmatch(r"sweep(-[0-9a-f]+)?\.json", path.name) else None


def prepare_any(
    experiment: str | PathLike[str],
    trace: Any = None,
    add_policy: Spec | Iterable[Spec] | None = None,
    decisions: bool = False,
    notify: Notify = silent,
    read: Reader = from_trace,
    **flags: Any,
) -> Sweep:
    """As `prepare`, but `experiment` may be a results folder too."""
    changes = flags["set"] = dict(flags.get("set") or {})
    # The files that these name are relative to the working folder, as those of their flags are.
    if "policies" in changes and flags.get("policies") is None:
        flags["policies"] = changes.pop("policies")
    if "trace.path" in changes and trace is None:
        trace = changes.pop("trace.path")
    if (path := manifest_of(experiment)) is None:
        return prepare(experiment, trace, add_policy, decisions, notify, read, **flags)
    manifest = read_manifest(path)
    try:
        keys = _with_infinities(manifest["experiment"])
        settings = checked_experiment(keys, flags, path)
        places = _places(path.parent, manifest)
        if trace is None and manifest["trace"]:
            trace = _trace(path.parent, manifest["trace"]["name"], places)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged ({error}). Run the sweep's first command again."
        ) from None
    if flags.get("policies") is None:
        specs = _policies(path.parent, manifest, places)
    else:
        specs = parse_specs(settings.policies, Path())
    decisions |= manifest.get("decisions", (path.parent / "decisions").is_dir())
    its_folder = path.parent / (manifest.get("scheduler_folder") or "")
    scheduler = scheduler_of(settings, Path() if sets_the_scheduler(flags) else its_folder)
    sweep = assemble(
        settings, path, specs, scheduler, trace, add_policy, decisions, notify, [], read
    )
    sweep.notes.extend(_changes(manifest, sweep, path.parent))
    changed_keys = dict.fromkeys([*manifest.get("changed_keys", []), *(flags.get("set") or ())])
    return replace(sweep, changed_keys=tuple(changed_keys))


def _changes(manifest: dict[str, Any], sweep: Sweep, folder: Path) -> Iterator[str]:
    """Of the files that the folder names but doesn't keep."""
    was, now = manifest["trace"], sweep.trace
    if was and now and was["digest"] not in (now.digest, now.earlier_digest):
        yield (
            f"{now.name} has changed since the sweep in {folder} read {was['name']}: it has "
            f"{now.kept:,} usable rows, where there were {was['kept']:,}. Every run is played anew."
        )
    for label, digest in manifest.get("policy_code", {}).items():
        if (
            label in sweep.policies
            and (code := sweep.policies[label].code)
            and code.digest != digest
        ):
            yield f"The code of {label} has changed since {folder} ran it, so it is played anew."


def _with_infinities(experiment: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity, so a distribution's open end is stored as text or as null."""
    for configuration in experiment["configuration"]:
        for law in [*configuration.values(), *configuration["use"].values()]:
            for key in {"clip", "truncate"} & set(law if isinstance(law, dict) else ()):
                if isinstance(law[key], list):
                    ends = zip(law[key], (-math.inf, math.inf), strict=True)
                    law[key] = [end if isinstance(end, int | float) else far for end, far in ends]
    return experiment


def _places(folder: Path, manifest: dict[str, Any]) -> list[Path]:
    """What the sweep's paths may be relative to, the likeliest first.

    The folder may have been moved, and earlier releases did not record where a command ran.
    """
    ran_in = [folder.resolve() / manifest["ran_in"]] if "ran_in" in manifest else []
    return [each.resolve() for each in (*ran_in, Path(), *folder.resolve().parents)]


def _trace(folder: Path, name: str, places: list[Path]) -> Path | None:
    if name == GENERATED:
        return None
    if name == FRAME:
        raise InputError(
            f"The sweep in {folder} read a data frame, which it doesn't keep. Give the trace "
            "again, with trace= or --trace."
        )
    path = Path(name).expanduser()
    for place in places:
        start = Path(path.anchor) if path.is_absolute() else place
        if (place / path).exists() or any(start.glob(str(path).removeprefix(path.anchor))):
            return path if place == Path().resolve() else place / path
    raise InputError(f"The sweep in {folder} read {name}, which is not there now. Give --trace.")


def _policies(folder: Path, manifest: dict[str, Any], places: list[Path]) -> dict[str, PolicySpec]:
    recorded = manifest.get("policy_folders", {})  # of users' policies; null for an object
    if manifest["trace"]:  # an experiment file, with its policies, is often beside its trace
        places = places + [each / Path(manifest["trace"]["name"]).parent for each in places]
    specs: dict[str, PolicySpec] = {}
    for label in manifest["experiment"]["policies"]:
        spec = re.sub(r" \(\d+\)$", "", label)  # without the number that told two apart
        file = source_file(spec)
        built_in = spec.partition(":")[0].strip().lower() in BY_NAME
        if recorded.get(label, "") is None or not (file or built_in):
            raise InputError(
                f"The sweep in {folder} had the policy {label} as a Python object, which it "
                "doesn't keep. Give all its policies again, with policy= or --policy."
            )
        own = [folder.resolve() / recorded[label]] if label in recorded else []
        found = (each for each in own + places if file and _has(each, file))
        try:
            specs = parse_specs([spec], next(found, Path()), specs)
        except InputError as error:
            raise InputError(
                f"{error} It is a policy of the sweep in {folder}; --policy replaces those."
            ) from None
    return specs


def _has(folder: Path, source: Path) -> bool:
    return (folder / source).exists() or (folder / f"{source}.py").exists()
