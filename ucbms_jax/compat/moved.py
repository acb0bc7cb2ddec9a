"""The paths that modules had in earlier releases, which imports, pickles and digests still use."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module, and its former paths. Digests use the first of them.
_FORMER = {
    "_util.code_digest": "own_code",
    "_util.compilation_cache": "compilations",
    "_util.hardware": "machine devices",
    "_util.numerals": "numerals",
    "_util.spelling": "spelling",
    "_util.storage": "storage",
    "_util.threads": "simulation.progress forking",
    "agents._shared.credits": "agents.credits",
    "agents._shared.multistage_base": "agents.multistage_base",
    "agents._shared.pac": "agents.pac agents.batches",
    "agents._shared.planner": "agents.planner",
    "agents._shared.q_table": "agents.q_table",
    "agents._shared.schedules": "agents.schedules",
    "agents._shared.stages": "agents.stages agents.multistage_state",
    "agents.custom.contract": "agents.contract engines.faults",
    "agents.custom.jaxprs": "arrays.jaxprs",
    "agents.custom.traits": "agents.traits",
    "analysis.latex": "analysis.latex analysis.latex_text",
    "analysis.table_text": "analysis.digits",
    "arrays.counts": "counts",
    "arrays.inverses": "arrays.inverses engines.inverses",
    "arrays.modes": "arrays.modes _util.jax_flags",
    "arrays.random_keys": "agents.keys",
    "bellman.diagnostics": "bellman.hardness_measures bellman.coarseness",
    "bellman.stack": "simulation.problems",
    "catalogue": "catalogue own_agents",
    "cli.output": "cli.printing cli.outputs",
    "cli.parser": "cli.parser cli.near_misses",
    "compat.corrections": "results.corrections",
    "compat.migration": "simulation.migration results.migration",
    "compat.moved": "_util.moved",
    "engines.base": "engines.base engines.loops",
    "engines.batch": "engines.batch engines.lookahead",
    "engines.leap.engine": "engines.leap.engine engines.leap.absorbing engines.leap.state "
    "engines.leap.outcome_lists",
    "engines.leap.skips.idle_stages": "engines.leap.idle_stages engines.leap.stage_floors",
    "engines.scoring": "scoring",
    "engines.walk": "engines.walk engines.route engines.recorder",
    "mdp.build": "mdp.build mdp.rounding",
    "mdp.formats.archives": "mdp.formats.npz mdp.formats.matlab",
    "mdp.formats.from_gymnasium": "mdp.formats.toy_text mdp.formats.wrappers",
    "mdp.formats.html_table": "mdp.notebook",
    "mdp.formats.to_gymnasium": "mdp.formats.environment",
    "mdp.raw": "mdp.listing",
    "measures.average_regret": "engines.average_regret",
    "plots.legends": "plots.labels",
    "plots.power_laws": "plots.power_laws plots.points",
    "plots.single_agent": "plots.insides",
    "plots.style": "plots.style plots.overlap",
    "request": "simulation.constants",
    "results.annotations": "simulation.annotations",
    "results.dataset": "simulation.results",
    "results.joining": "analysis.joining",
    "results.naming": "simulation.naming simulation.families",
    "results.reading": "analysis.reading",
    "results.records": "simulation.records",
    "search.evolution": "search.evolution search.candidates",
    "simulation.api": "simulation.api simulation.tracing",
    "simulation.block": "simulation.block simulation.trial",
    "simulation.cell": "simulation.cell simulation.preparation",
    "simulation.group": "simulation.group simulation.placement",
    "simulation.options": "simulation.options simulation.choice simulation.cost",
    "simulation.preflight": "simulation.limits simulation.notices",
    "sweeps.config": "sweeps.study sweeps.variants",
    "sweeps.dask_client": "sweeps.cluster sweeps.local_cluster",
    "sweeps.dask_worker": "sweeps.worker sweeps.shipping",
    "sweeps.planning": "sweeps.planning sweeps.packing sweeps.writer",
    "sweeps.store": "sweeps.store sweeps.locks sweeps.reader",
}
# Names whose former module is not the first listed, and that an agent's code may refer to.
_FORMER_HOMES = {
    ("agents._shared.pac", "BatchAgent"): "agents.batches",
    ("agents._shared.stages", "MultiStageState"): "agents.multistage_state",
    ("agents._shared.stages", "stage_info"): "agents.multistage_state",
    ("simulation.api", "trace"): "simulation.tracing",
    ("sweeps.store", "open_sweep"): "sweeps.reader",
}
_PREFIX = "ucbms_jax."
_NOW = {_PREFIX + old: _PREFIX + new for new, olds in _FORMER.items() for old in olds.split()}


def released_path(module: str, name: str = "") -> str:
    """The path that digests use for a module, or for the module of its member `name`."""
    inner = module.removeprefix(_PREFIX)
    if inner == module or inner not in _FORMER:
        return module
    return _PREFIX + _FORMER_HOMES.get((inner, name), _FORMER[inner].split()[0])


class FormerPaths:
    """An import hook for `sys.meta_path` that aliases each former path to the current module."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _NOW else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_NOW[module.__name__])
