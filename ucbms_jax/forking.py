"""JAX's threads do not survive a fork, so a forked process that used it would wait for ever."""

import os
import sys

from ucbms_jax.errors import InputError

_forked_with_jax = False


def _after_fork() -> None:
    global _forked_with_jax
    # Asking JAX itself would start it, or wait for a lock that no thread is left to release.
    _forked_with_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def watch_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)


def check_not_forked() -> None:
    if _forked_with_jax:
        raise InputError(
            "this process was forked after JAX had started, and would hang; start it with "
            'multiprocessing.get_context("spawn"), or pass all the seeds to one call'
        )
