"""A cell on its way to a worker, which may lack the user's module or have another version of it."""

import pickle
import sys
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from typing import NamedTuple

import cloudpickle

from ucbms_jax.mdp import MDP
from ucbms_jax.simulation.cell import Cell
from ucbms_jax.simulation.options import Options


class PickledCell(NamedTuple):
    mdp: MDP
    options: Options
    by_name: bytes  # the agent, to be imported
    digest: str | None  # of its code, if it is the user's
    with_code: bytes | None

    @classmethod
    def of(cls, cell: Cell) -> "PickledCell":
        agent, code = cell.given_agent, cell.code
        with_code = code and _with_code(agent, code.modules)
        return cls(
            cell.given_mdp, cell.options, cloudpickle.dumps(agent), code and code.digest, with_code
        )

    def opened(self) -> Cell:
        """The cell, made for this machine."""
        if self.digest is None:
            return Cell(pickle.loads(self.by_name), self.mdp, self.options)
        # A worker's own copy is better, as importing it also registers its pytrees.
        with suppress(Exception):
            cell = Cell(pickle.loads(self.by_name), self.mdp, self.options)
            if cell.code and cell.code.digest == self.digest:
                return cell
        if self.with_code is None:
            raise ImportError("the agent's code cannot be pickled, so install it on every worker")
        return Cell(pickle.loads(self.with_code), self.mdp, self.options)


def _with_code(agent: object, modules: Iterable[str]) -> bytes | None:
    with ExitStack() as stack, suppress(pickle.PicklingError, TypeError):
        for name in set(modules) & sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return bytes(cloudpickle.dumps(agent))
    return None
