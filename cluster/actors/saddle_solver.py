"""The actor that solves the saddle problems of a node's workers."""

import threading

import ray

from cluster.actors import wire
from cluster.actors.link import Address, serve
from policies.helpers.code_cache import is_compiling


@ray.remote(num_cpus=0)
class SaddleSolver:
    """It is stateless. Each batch of runs has a link, and a thread that solves without the GIL."""

    def __init__(self) -> None:
        self._address = serve(wire.answer)
        # On a new node this compiles the solver, while the workers compile the engine.
        threading.Thread(target=wire.compile_both_ends, daemon=True).start()

    def address(self) -> Address:
        return self._address

    def is_compiling(self) -> bool:
        return is_compiling()
