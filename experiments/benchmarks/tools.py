"""The solver, memory and the first call in a process."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
from quantecon.markov import DiscreteDP

import ucbms_jax as ucb
from experiments.benchmarks.timing import Row, in_fresh_process, race


def solving(repeats: int, scale: float) -> list[Row]:
    """Garnet(50, 4, 3). Both sides get their MDPs ready-made."""
    stack = ucb.mdps.garnets(max(int(1000 * scale), 2), 50, 4, 3, gamma=0.9)
    models = [DiscreteDP(m.mean_rewards, m.to_arrays()[0], 0.9) for m in stack.unstack()]

    def theirs() -> list[np.ndarray]:
        return [model.solve(method="policy_iteration").v for model in models]

    times = race(3 * repeats, ours=partial(ucb.solve, stack), theirs=theirs)
    return [
        {
            "MDPs": len(models),
            "solve, ms": 1e3 * times["ours"].seconds,
            "QuantEcon, ms": 1e3 * times["theirs"].seconds,
            "Ratio": times["theirs"].seconds / times["ours"].seconds,
            "Largest difference": float(abs(ucb.solve(stack).values - theirs()).max()),
            "Compiling, s": times["ours"].compiling,
        }
    ]


def _study(seeds: int, steps: int) -> dict:
    return {
        "agents": [{"name": "UCBMultiStage", "bonus_scale": 0.01}],
        "mdps": [{"name": "garnet"}],
        "gamma": [0.8, 0.9],
        "seeds": seeds,
        "steps": steps,
    }


def memory(repeats: int, scale: float) -> list[Row]:
    """Each in a fresh process, with start-up and compiling."""
    seeds, rows = max(int(1024 * scale), 2), []
    with tempfile.TemporaryDirectory() as scratch:
        run = "ucb.simulate(ucb.agents.UCBMultiStage(bonus_scale=0.001), ucb.mdps.river_swim()"
        many = int(1e4 * scale)
        cases = {f"RiverSwim, {many:,} seeds × 1e4 steps": f"{run}, 1e4, {many})"}
        for count in seeds, 10 * seeds:
            study, folder = _study(count, 10**5), f"{scratch}/{count}"
            cases[f"sweep: 2 cells × {count:,} seeds × 1e5 steps"] = (
                f"ucb.sweep({study}, {folder!r})"
            )
        for states in int(1e4 * scale), int(1e5 * scale):
            path = f"{scratch}/{states}.csv"
            ucb.mdps.garnet(states, 4, 3).save(path)
            code = f"ucb.solve(ucb.MDP.load({path!r}, gamma=0.99))"
            cases[f"load a CSV and solve: Garnet({states}, 4, 3), γ = 0.99"] = code
        for name, code in cases.items():
            seconds, megabytes = in_fresh_process(code)
            rows.append({"Work": name, "Seconds": seconds, "Peak MB": megabytes})
    return rows


def first_call(repeats: int, scale: float) -> list[Row]:
    """Wall-clock time of new processes, with an empty compilation cache and then a full one."""
    code = """
import ucbms_jax as ucb
ucb.keep_compilations()
names = "UCBMultiStage UCBMultiStageAdvantage DelayedQ UCBQLearning QLearning RMax MoRMax PSRL"
agents = [ucb.agents.CATALOGUE[name]() for name in names.split()[:{}]]
ucb.simulate(agents, ucb.mdps.river_swim(), 10**5, 16)
"""
    commands = {
        "One agent, 16 seeds of 1e5 steps": ["-c", code.format(1)],
        "Eight agents": ["-c", code.format(8 if scale == 1 else 2)],
        "`ucbms run --seeds 1000`": ["-m", "ucbms_jax", "run", "--seeds", str(int(1000 * scale))],
    }

    def empty_then_full(arguments: list[str]) -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            run = partial(subprocess.run, env=environment, check=True, capture_output=True)
            call = partial(run, [sys.executable, *arguments], cwd=cache)
            return [race(0, it=call)["it"].seconds for _ in range(2)]

    rows = []
    for work, arguments in commands.items():
        empty, full = np.median([empty_then_full(arguments) for _ in range(repeats)], axis=0)
        rows.append({"Work": work, "Empty cache, s": float(empty), "Full cache, s": float(full)})
    return rows
