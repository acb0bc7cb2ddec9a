"""Compile an engine for given shapes and devices, and cache the most recently used programs."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ucbms_jax._util.hardware import make_room_for_programs
from ucbms_jax._util.threads import collector_paused, compiling
from ucbms_jax._util.xla_hints import hints_enabled
from ucbms_jax.arrays.modes import signature
from ucbms_jax.arrays.random_keys import data_as_keys, keys_as_data
from ucbms_jax.engines import native
from ucbms_jax.engines.base import Advance, Engine
from ucbms_jax.engines.scoring import suits_tiles
from ucbms_jax.errors import notify

_PER_RUN, _SHARED = PartitionSpec("runs"), PartitionSpec()
MOST_PROGRAMS = 64
Loop = Callable[..., Any]
_RUNS = 2  # the index of `runs` among an engine's arguments


_programs: OrderedDict[Any, Any] = OrderedDict()
_locks: WeakValueDictionary[Any, Any] = WeakValueDictionary()  # one for each program
_listing = threading.Lock()


def shardings(devices: Sequence[Any]) -> tuple[Any, Any]:
    """The shardings of the arrays that all runs share, and of the per-run arrays."""
    if len(devices) == 1:  # the name of this sharding's class differs between versions of JAX
        return (jax.device_put(np.False_, devices[0]).sharding,) * 2
    mesh = Mesh(np.array(devices), ("runs",))
    return NamedSharding(mesh, _SHARED), NamedSharding(mesh, _PER_RUN)


def compiled(engine: Engine | Loop, devices: Sequence[Any], *arguments: Any) -> Loop:
    """The engine's compiled program for arguments of these shapes. Its `runs` argument is donated.

    It also takes any loop for one CPU that returns its third argument, updated.
    XLA releases the GIL, so different programs compile in parallel.
    """
    key = engine, tuple(devices), hints_enabled(), signature(arguments)
    with _listing:
        lock = _locks.setdefault(key, threading.RLock())
    with lock:
        if (program := _programs.get(key)) is None:
            if make_room_for_programs():
                with _listing:
                    _programs.clear()
            with compiling(), collector_paused():
                program = _compile(engine, devices, arguments)
        with _listing:
            _programs[key] = program
            _programs.move_to_end(key)
            if len(_programs) > MOST_PROGRAMS:
                _programs.popitem(last=False)
    return program


def with_keys(advance: Advance) -> Advance:
    """Wrap an engine so that it takes and returns runs whose PRNG keys are plain arrays."""

    def advance_with_keys(env: Any, setups: Any, runs: Any, stops: Any, rounds: Any) -> Any:
        return keys_as_data(advance(env, setups, data_as_keys(runs), stops, rounds))

    return advance_with_keys


def _compile(engine: Any, devices: Sequence[Any], arguments: tuple[Any, ...]) -> Any:
    def shapes(tree: Any, sharding: Any = None) -> Any:
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree
        )

    def build(function: Advance, options: dict[str, Any]) -> Any:
        if len(devices) > 1:
            # Runs are independent, so each device runs its own loop until its own runs finish.
            function = jax.shard_map(
                function,
                mesh=Mesh(np.array(devices), ("runs",)),
                in_specs=(_SHARED, _PER_RUN, _PER_RUN, _PER_RUN, _SHARED),
                out_specs=_PER_RUN,
                check_vma=False,
            )
        jitted = jax.jit(function, donate_argnums=_RUNS, compiler_options=options)
        shared, own = shardings(devices)
        return jitted.lower(*map(shapes, arguments, (shared, own, own, own, shared))).compile()

    portable = as_native = op_by_op = engine
    is_tiled = True
    if isinstance(engine, Engine):
        forms = engine.advance, engine.on_cpu(is_native=True), engine.on_cpu(is_native=False)
        portable, as_native, op_by_op = map(with_keys, forms)
        is_tiled = suits_tiles(arguments[0].model)
    if devices[0].platform != "cpu" or not hints_enabled():
        return build(portable, {})
    tuned = jax.jit(as_native)
    if native.can_be_native(tuned.trace(*shapes(arguments)).jaxpr.jaxpr):
        try:
            return build(native.as_one_function(tuned, _RUNS), native.engine_options(is_tiled))
        except jax.errors.JaxRuntimeError as error:
            cause = str(error).strip().partition("\n")[0]
            notify(
                f"JAX {jax.__version__} could not compile a native CPU loop ({cause}), so this "
                "will run many times slower, with the same results"
            )
    return build(op_by_op, native.compiler_options(native=False))
