"""Every private name of Ray that we use, each where Ray has no public way. Check on an upgrade."""

import inspect
import json
import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

from policies.helpers.errors import InputError

SUPPORTED = "2.61"


def _unsupported(name: str) -> InputError:
    return InputError(
        f"Ray {import_module('ray').__version__} lacks {name}, which spucb-replay needs. It "
        f"supports Ray {SUPPORTED}: `pip install 'ray[default]=={SUPPORTED}.*'`, or use --local."
    )


def _name(module: str, name: str) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        raise _unsupported(f"{module}.{name}") from None


@contextmanager
def settings_read_afresh() -> Iterator[None]:
    """Ray reads two settings at import, and its token once. All is as before on the way out."""
    tokens = _name("ray._raylet", "AuthenticationTokenLoader").instance()
    with ExitStack() as stack:
        for name in ("ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"):
            theirs = _name("ray._private.ray_constants", name)
            constants = import_module("ray._private.ray_constants")
            stack.callback(setattr, constants, name, theirs)
            setattr(constants, name, False)
        tokens.reset_cache()
        stack.callback(tokens.reset_cache)
        yield


def embedded_options(folder: str, system: dict[str, Any], path: str) -> dict[str, Any]:
    """For `ray.init`: where its files go, its system settings, and what leads workers' sys.path.

    Without the last, the working folder would, and a user's policies.py would hide our package.
    """
    job_config = _name("ray.job_config", "JobConfig")
    job = {"_client_job": True, "_py_driver_sys_path": [path]}
    if missing := set(job) - set(inspect.signature(job_config).parameters):
        raise _unsupported(f"JobConfig({min(missing)})")
    return {"_temp_dir": folder, "_system_config": dict(system), "job_config": job_config(**job)}


def cpus_within_quota() -> int:
    """What a container may use. Ray's public count comes only after it has started."""
    return int(_name("ray._private.utils", "get_num_cpus")(override_docker_cpu_warning=True))


def address_on_this_machine() -> str:
    """What `auto` stands for. `ray.init("auto")` would retry a dead one for minutes."""
    return str(_name("ray._private.services", "canonicalize_bootstrap_address")("auto"))


def nodes_are_coming() -> bool:
    """Whether an autoscaler, of either generation, is starting any. `ray status` only prints it."""
    if _name("ray.autoscaler.v2.utils", "is_autoscaler_v2")():
        address = import_module("ray").get_runtime_context().gcs_address
        status = _name("ray.autoscaler.v2.sdk", "get_cluster_status")(address)
        return bool(status.pending_launches or status.pending_nodes)
    key = _name("ray._private.ray_constants", "DEBUG_AUTOSCALING_STATUS")
    stored = _name("ray.experimental.internal_kv", "_internal_kv_get")(key)
    report = json.loads(stored or "{}").get("autoscaler_report") or {}
    return bool(report.get("pending_launches") or report.get("pending_nodes"))


def uploaded(packages: list[str]) -> list[str]:
    """The URIs of these folders in the cluster. Publicly, only `ray.init` can upload any."""
    upload = _name("ray._private.runtime_env.py_modules", "upload_py_modules_if_needed")
    with tempfile.TemporaryDirectory() as scratch:
        quiet = logging.Logger("upload", logging.CRITICAL)
        return list(upload({"py_modules": packages}, False, scratch, quiet)["py_modules"])


def ships_the_working_folder() -> bool:
    """Whether Ray will, as it does under `uv run`, to start the workers from that project."""
    if not _name("ray._private.ray_constants", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"):
        return False
    return bool(_name("ray._private.runtime_env.uv_runtime_env_hook", "_get_uv_run_cmdline")())
