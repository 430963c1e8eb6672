"""Connecting to Ray: an embedded one that stays on loopback, or the user's cluster as it is."""

import json
import logging
import os
import secrets
import socket
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, chdir, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from cluster.helper_process import ROOT, start_helper
from cluster.runtime import internals
from policies.helpers.code_cache import ROOTS, cache_roots
from policies.helpers.errors import InputError
from replay.common.redact import redact
from replay.plugins.origins import OUR_PACKAGES, name_clashes

# Without these and a private home, Ray listens on the LAN and probes cloud metadata addresses.
_LOOPBACK_ONLY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
_EMBEDDED = {
    "free_objects_batch_size": 1,  # free them at once, or chunks fill the store
    # With one node and no dashboard, nobody reads these reports, and they cost the runs CPU time.
    "enable_metrics_collection": False,
    "event_stats": False,
    "task_events_report_interval_ms": 0,
    "raylet_report_resources_period_milliseconds": 1000,
}
_JOB = "RAY_JOB_CONFIG_JSON_ENV_VAR"
# Without these, glibc returns each chunk's memory to the system, and has it zeroed again.
_REUSE_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**24), "MALLOC_TRIM_THRESHOLD_": str(2**26)}


@contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    theirs = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in theirs.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def loopback_only() -> Iterator[str]:
    """Ray processes started in here keep to loopback. Gives a private folder for their files."""
    # Ray puts sockets there, and the path of a socket may have about 100 characters.
    short = tempfile.gettempdir() if len(tempfile.gettempdir()) < 20 else "/tmp"
    with ExitStack() as stack:
        private = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="spucb", dir=short, ignore_cleanup_errors=True)
        )
        Path(private, "ray_bootstrap_config.yaml").write_text("{}")
        token = Path(private, ".ray", "auth_token")  # Ray would make one itself, and log that
        token.parent.mkdir(mode=0o700)
        token.touch(mode=0o600)
        token.write_text(secrets.token_hex(32))
        import_module("ray")  # first, since Ray keeps the settings that it finds at import
        stack.enter_context(_environment(_LOOPBACK_ONLY))
        stack.enter_context(internals.settings_read_afresh())
        yield private


def _init(address: str, **options: Any) -> None:
    import ray

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Ray would put the script's folder on the workers' path, ahead of our packages.
        theirs = list(sys.path)
        sys.path[:] = [each for each in theirs if not name_clashes(Path(each))]
        try:
            ray.init(address, logging_level=logging.CRITICAL, log_to_driver=False, **options)
        finally:
            sys.path[:] = theirs


def store_size(cpus: int) -> int:
    """Bytes. On macOS, Ray refuses more than 2 GiB."""
    wanted = 2**26 * (2 + cpus)
    return min(wanted, 2**31) if sys.platform.startswith("darwin") else wanted


def _start_embedded(private: str, workers: int | None) -> None:
    cpus = workers or max(1, min(usable_cpus(), internals.cpus_within_quota()))
    compiled = {ROOTS: os.pathsep.join(map(str, cache_roots()))}
    with _environment({"HOME": private, **compiled, **_REUSE_MEMORY}):
        _init(
            "local",
            num_cpus=cpus,
            num_gpus=0,
            include_dashboard=False,
            object_store_memory=store_size(cpus),
            **internals.embedded_options(private, _EMBEDDED, str(ROOT)),
        )


def usable_cpus() -> int:
    """What taskset allows. Ray knows a container's quota, but not this."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return allowed or 1


def _check_reachable(address: str) -> None:
    """Ray itself retries for minutes. A gRPC server answers the HTTP/2 greeting with SETTINGS."""
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdigit() or int(port) > 65535:
        raise InputError(
            f"The Ray address '{redact(address)}' should be auto or HOST:PORT of the head, usually "
            "port 6379, given on one of its nodes. From elsewhere, use `ray job submit`."
        )
    try:
        with socket.create_connection((host.strip("[]"), int(port)), timeout=4) as link:
            link.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
            if (
                os.environ.get("RAY_USE_TLS", "0").lower() in ("0", "false")
                and link.recv(9)[3:4] != b"\4"
            ):
                raise OSError("what listens there is not Ray")
    except OSError as error:
        raise InputError(
            f"No Ray cluster answers at {address}: {error.strerror or error}. Check --address or "
            "RAY_ADDRESS and that the head is up, or leave both out for an embedded Ray."
        ) from None


def _submitted_job() -> tuple[dict[str, str], list[str]]:
    """The settings that `ray job submit` left for us, without its py_modules; and those modules.

    Ray refuses py_modules from both it and us. Its working folder goes too, unless packages are
    installed from it: workers need none of it, and a node on the driver's machine would unpack it
    again over the driver's own.
    """
    if _JOB not in os.environ:
        return {}, []
    config = json.loads(os.environ[_JOB])
    settings = config.get("runtime_env") or {}
    if not {"pip", "uv", "conda", "py_executable"} & set(settings):
        settings.pop("working_dir", None)
    modules = settings.pop("py_modules", [])
    return {_JOB: json.dumps(config)}, modules


def find_cluster(address: str | None) -> str | None:
    """The head's HOST:PORT, once it has answered. None asks for an embedded Ray."""
    address = address or os.environ.get("RAY_ADDRESS")
    if not address or address == "local":
        return None
    if address == "auto":
        try:
            address = internals.address_on_this_machine()
        except ConnectionError:
            raise InputError(
                "--address auto found no Ray on this machine. Start one, or leave it out."
            ) from None
    _check_reachable(address)
    return address


def _our_folders() -> list[str]:
    return [str(ROOT / name) for name in OUR_PACKAGES]


def _shipping() -> dict[str, Any]:
    """An actor's runtime environment: our code, and the job's modules, which it would replace."""
    import ray

    theirs = ray.get_runtime_context().runtime_env.get("py_modules", [])
    return {"py_modules": [*internals.uploaded(_our_folders()), *theirs]}


def _refuse_name_clashes() -> None:
    for folder in (Path(), Path(sys.argv[0]).parent):
        for path in name_clashes(folder).values():
            raise InputError(
                f"{path} would hide a package of spucb-replay from the workers of your own "
                "ray.init(). Rename it, or call ray.shutdown() and give address= instead."
            )


class Session(NamedTuple):
    embedded: bool
    # For actors. An upload expires in minutes, so it is asked for again as more are started.
    runtime_env: Callable[[], dict[str, Any]] = dict
    after_use: Callable[[], None] = lambda: None  # called when a `ray_session` inside it ends


def _join(address: str) -> None:
    job, theirs = _submitted_job()
    settings: dict[str, Any] = {"py_modules": [*_our_folders(), *theirs]}
    try:
        with _environment(job), ExitStack() as stack:
            # Ray puts the working folder on the workers' path, ahead of what we ship.
            if not internals.ships_the_working_folder():
                stack.enter_context(chdir(stack.enter_context(tempfile.TemporaryDirectory())))
            elif clashing := name_clashes(Path()):
                settings["excludes"] = [f"/{path.name}" for path in clashing.values()]
            _init(address, runtime_env=settings)
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise InputError(
            f"Can't join the Ray cluster at {address}: {str(error).strip()}\nRun this on one of "
            "its nodes, with its token and with the same versions of Python and Ray."
        ) from None


_own_session: list[Session] = []  # the one that we started, while it lasts


@contextmanager
def ray_session(
    address: str | None, workers: int | None, after_use: Callable[[], None] = lambda: None
) -> Iterator[Session]:
    """Be connected to Ray. A caller's own is used as it is."""
    import ray

    if ray.is_initialized():
        if _own_session:
            with ExitStack() as stack:
                stack.callback(_own_session[0].after_use)
                yield _own_session[0]
        else:
            _refuse_name_clashes()
            yield Session(embedded=False, runtime_env=_shipping)
        return
    with ExitStack() as stack:
        if address:
            stack.callback(ray.shutdown)
            _join(address)
        else:
            private = stack.enter_context(loopback_only())
            stack.enter_context(
                start_helper("cluster.runtime.reaper", [str(os.getpid()), private], {})
            )
            stack.callback(ray.shutdown)
            _start_embedded(private, workers)
        _own_session.append(Session(embedded=address is None, after_use=after_use))
        stack.callback(_own_session.clear)
        yield _own_session[0]
