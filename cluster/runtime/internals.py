"""Every private name of Ray that we use, each where Ray has no public way. Check on an upgrade."""

import inspect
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


def has_a_node(actor: Any) -> bool:
    """Whether an actor is merely slow to start. The public state API needs the dashboard."""
    if not hasattr(actor, "_actor_id"):
        raise _unsupported("ActorHandle._actor_id")
    state = _name("ray._private.state", "actors")(actor._actor_id.hex())
    return bool(state.get("Pid")) or state.get("State") == "ALIVE"
