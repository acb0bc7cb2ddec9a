"""Which undocumented XLA options to use. Setting UCBMS_XLA_HINTS=0 disables them all."""

import os
from functools import cache
from typing import Any

import jax

from ucbms_jax._util.hardware import eagerly_on, host_device

_QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def hints_enabled() -> bool:
    return os.environ.get("UCBMS_XLA_HINTS", "1") != "0"


def small_program_options() -> dict[str, Any]:
    """The options for a CPU program that takes longer to compile than to run."""
    return accepted(_QUICK_TO_COMPILE)


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    """Those of some options for a CPU that this version of XLA has."""
    return {k: v for k, v in options.items() if hints_enabled() and _is_accepted(k, v)}


@cache
def _is_accepted(name: str, value: Any) -> bool:
    try:
        with eagerly_on(host_device()):
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
