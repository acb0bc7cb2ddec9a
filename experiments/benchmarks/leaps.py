"""The leap engine at the default constants, and what batching costs UCB Q-learning."""

from functools import partial
from typing import Any

import gymnasium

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
    staged.remove(agents.PSRL)  # it never settles
    rows = []
    for kind in staged if scale == 1 else staged[:1]:
        for gamma in (0.8, 0.99, 0.999) if scale == 1 else (0.8,):
            mdp, steps = mdps.hard(gamma, 0.05), 1e36 if scale == 1 else 1e18
            row = _one_seed(0, kind(epsilon=0.05), mdp, steps, until="settled")
            rows.append({"Agent": kind.__name__, "γ": gamma} | row)
    return [row for row in rows if row["γ"] > 0.8] or rows  # the first only compiles


def batching(repeats: int, scale: float) -> list[Row]:
    """UCB Q-learning's mean mistakes: 16 seeds, 1e7 steps, γ = 0.8, ε = 0.05, bonus scale 0.03."""
    cases = {
        f"Garnet(6, 2, 3), seed {seed}": mdps.garnet(6, 2, 3, 0.8, seed=seed) for seed in range(5)
    }
    cases |= {"hard": mdps.hard(0.8, 0.05), "RiverSwim": mdps.river_swim(0.8)}
    pair = [
        kind(epsilon=0.05, bonus_scale=0.03)
        for kind in (agents.UCBQLearning, agents.BatchedUCBQLearning)
    ]
    rows = []
    for name, mdp in list(cases.items())[: None if scale == 1 else 1]:
        mistakes = simulate(pair, mdp, int(1e7 * scale), 16, snapshots=1)["mistakes"][..., -1]
        (exact, batched), errors = mistakes.mean("seed").values, mistakes.std("seed", ddof=1) / 4
        error = float(((errors / mistakes.mean("seed")) ** 2).sum() ** 0.5) * batched / exact
        ratio = f"{batched / exact:.3f} ± {error:.3f}"
        rows.append(
            {"MDP": name, "Exact": exact, "Batched": batched, "Ratio ± standard error": ratio}
        )
    return rows
