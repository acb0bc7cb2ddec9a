"""The leap engine at the default constants, and what batching costs UCB Q-learning."""

from functools import partial
from typing import Any

import gymnasium
import numpy as np

import ucbms_jax as ucb
from experiments.benchmarks.engines import PAPER, garnet, simulate
from experiments.benchmarks.timing import Row, race
from ucbms_jax import agents, mdps


def _toy_text(name: str) -> ucb.MDP:
    newest = max(key for key in gymnasium.registry if key.startswith(f"{name}-v"))
    return ucb.MDP.from_gymnasium(gymnasium.make(newest), gamma=0.9, terminal="restart")


def _one_seed(repeats: int, agent: Any, mdp: ucb.MDP, steps: float, **options: Any) -> Row:
    results: list[Any] = []
    run = partial(simulate, agent, mdp, engine="leap", **options)
    run(steps=10)  # compiles
    seconds = race(repeats, leap=lambda: results.append(run(steps=steps)))["leap"].seconds
    last = results[0].isel(seed=0, step=-1)
    return {
        "Seconds": seconds,
        "Leaps": int(last["leaps"]),
        "Mistakes": f"{float(last['mistakes']):.4g}",
        "Settled": bool(last["settled"]),
        "Lapsed or discarded": int(last["lapsed_skips"] + last["discarded_leaps"]),
    }


def leaping(repeats: int, scale: float) -> list[Row]:
    """One seed of 1e15 steps, so one core, at the paper's constants (γ = 0.9, ε = 0.01)."""
    cases = {
        "RiverSwim": partial(mdps.river_swim, 0.9),
        "FrozenLake": partial(_toy_text, "FrozenLake"),
        "Garnet(20, 4, 3)": partial(garnet, 20),
        "CliffWalking": partial(_toy_text, "CliffWalking"),
        "Garnet(50, 4, 3)": partial(garnet, 50),
        "hard, 16 copies": partial(mdps.hard, 0.9, 0.01, copies=16),
        "FrozenLake8x8": partial(_toy_text, "FrozenLake8x8"),
        "Taxi": partial(_toy_text, "Taxi"),
    }
    made = {name: make() for name, make in list(cases.items())[: None if scale == 1 else 1]}
    return [
        {"MDP": name, "S": mdp.num_states}
        | _one_seed(repeats * (mdp.num_states < 50), PAPER, mdp, 1e15)
        for name, mdp in made.items()
    ]


def horizons(repeats: int, scale: float) -> list[Row]:
    """One seed on the hard MDP with ε = 0.05, at the default constants, until it settles."""
    staged = [kind for kind in agents.CATALOGUE.values() if issubclass(kind, agents.StagedAgent)]
    never_settle = agents.PSRL, agents.FOCUS, agents.UCRL2
    staged = [kind for kind in staged if kind not in never_settle]
    rows = []
    for kind in staged if scale == 1 else staged[:1]:
        for gamma in (0.8, 0.99, 0.999) if scale == 1 else (0.8,):
            mdp, steps = mdps.hard(gamma, 0.05), 1e36 if scale == 1 else 1e18
            row = _one_seed(0, kind(epsilon=0.05), mdp, steps, until="settled")
            rows.append({"Agent": kind.__name__, "γ": gamma} | row)
    return [row for row in rows if row["γ"] > 0.8] or rows  # the first only compiles


def batching(repeats: int, scale: float) -> list[Row]:
    """Batched UCB Q-learning's mean mistakes over the exact agent's, at γ = 0.8."""
    garnets = [mdps.garnet(5, 3, 2, 0.8, seed) for seed in range(50 if scale == 1 else 2)]
    rows = [_ratios(f"{len(garnets)} Garnet(5, 3, 2)", garnets, 0.02, 1e7 * scale, seeds=4)]
    if scale < 1:
        return rows
    rows.append(_ratios("The same", garnets, 0.1, 1e8, seeds=1))
    unusual = [mdps.garnet(5, 3, 2, 0.8, seed=139)]  # the least ratio among 300
    for bonus_scale in 0.02, 0.1:
        rows.append(_ratios("Garnet(5, 3, 2), seed 139", unusual, bonus_scale, 1e8, epsilon=0.01))
    rows.append(_ratios("RiverSwim", [mdps.river_swim(0.8)], 0.02, 1e8))

    families = mdps.bandit, mdps.hard, mdps.rare_trap, mdps.safe_or_risky, mdps.trapdoor
    own = {family.__name__: family(0.8, 0.05) for family in families}
    agent = agents.BatchedUCBQLearning(epsilon=0.05, resolution=1)
    own["The headline's search"] = ucb.worst_case(agent, 0.8, seed=1, budget=512, seeds=1).mdp
    return rows + [_ratios(name, [mdp], 0.02, 2e8) for name, mdp in own.items()]


def _ratios(
    name: str,
    cases: list[ucb.MDP],
    bonus_scale: float,
    steps: float,
    seeds: int = 8,
    epsilon: float = 0.05,
) -> Row:
    """Their range over several MDPs, or on one MDP the ratio with its standard error."""

    def mistakes(kind: Any, **parameters: Any) -> Any:
        agent = kind(epsilon=epsilon, bonus_scale=bonus_scale, **parameters)
        return ucb.simulate(agent, cases, int(steps), seeds, snapshots=1)["mistakes"][..., -1]

    exact = mistakes(agents.UCBQLearning)
    row: Row = {"MDPs": name, "ε": epsilon, "Bonus scale": bonus_scale, "Steps": steps}
    row |= {"Seeds": seeds, "Exact": float(exact.mean())}
    for resolution in 8, 1:
        batched = mistakes(agents.BatchedUCBQLearning, resolution=resolution)
        ratios = (batched.mean("seed") / exact.mean("seed")).values
        if len(cases) > 1:
            text = f"{ratios.min():.2f} to {ratios.max():.2f}, median {np.median(ratios):.2f}"
        else:
            spread = np.hypot(*(float(x.std(ddof=1) / x.mean()) for x in (exact, batched)))
            text = f"{ratios.item():.2f} ± {ratios.item() * spread / np.sqrt(seeds):.2f}"
        row[f"Ratio, M = {resolution}"] = text
    return row
