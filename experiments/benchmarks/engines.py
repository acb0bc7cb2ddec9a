"""The engines beside plain loops."""

import time
from collections.abc import Callable
from functools import partial

import jax

import ucbms_jax as ucb
from experiments.benchmarks import baselines
from experiments.benchmarks.timing import Row, on_one_core, race
from ucbms_jax import agents
from ucbms_jax.engines.scoring import MAX_SCORED_STATES
from ucbms_jax.request import abstract_state
from ucbms_jax.simulation.cell import make_cell
from ucbms_jax.simulation.options import Options

AGENT = agents.UCBMultiStage(epsilon=0.1, bonus_scale=0.01)
PAPER = agents.UCBMultiStage(epsilon=0.01)
TUNED_AGENTS = (
    agents.UCBMultiStage(bonus_scale=0.001),
    agents.UCBMultiStageAdvantage(bonus_scale=0.001),
    agents.DelayedQ(m=30),
    agents.UCBQLearning(bonus_scale=1e-4),
    agents.BatchedUCBQLearning(bonus_scale=1e-4),
    agents.QLearning(),
    agents.OptimisticQ(bonus_scale=0.1),
    agents.PSRL(),
    agents.RMax(m=30),
    agents.MoRMax(m=30),
    agents.UCRLGamma(confidence_scale=1e-4),
    agents.MedianPAC(bonus_scale=0.01),
    agents.FOCUS(confidence_scale=1e-4),
    agents.UCRL2(confidence_scale=1e-3),
    agents.MBIEEB(beta=0.3),
)
simulate = partial(ucb.simulate, progress=False)


def garnet(states: int) -> ucb.MDP:
    return ucb.mdps.garnet(states, 2 if states == 6 else 4, 3, gamma=0.9)


def _in_turn(loop: Callable[[int, int], object], steps: int, seeds: int) -> None:
    for seed in range(seeds):
        loop(steps, seed)


@on_one_core()
def stepping(repeats: int, scale: float) -> list[Row]:
    """walk against two numba loops on the same work, on one core, in M steps a CPU second."""
    rows = []
    for seeds, steps in (32, 4e6), (1024, 125_000):
        steps = int(steps * scale)
        for states in (6, 50, 500, 1000) if seeds == 32 else (6, 50, 1000):
            mdp = garnet(states)
            ours = {
                name: partial(simulate, AGENT, mdp, steps, seeds, engine="walk", score=name == "on")
                for name in (("on", "off") if states < 1000 else ("off",))
            }
            # The loops run seeds one after another, so a quarter of them give their rates.
            loops = {
                "plain": partial(baselines.numba_loop, *baselines.loop_arguments(AGENT, mdp)),
                "tuned": baselines.tuned_loop(AGENT, mdp),
            }
            loops = {name: partial(_in_turn, f, steps, seeds // 4) for name, f in loops.items()}
            times = race(repeats, time.process_time, **loops, **ours)
            plain, tuned = (seeds // 4 * steps / times[name].seconds for name in loops)
            for name in ours:
                rate = seeds * steps / times[name].seconds
                rows.append(
                    {
                        "S": states,
                        "Scoring": name,
                        "Seeds × steps": f"{seeds} × {steps:,}",
                        "walk": rate / 1e6,
                        "Plain loop": plain / 1e6,
                        "Tuned loop": tuned / 1e6,
                        "Ratio to tuned": rate / tuned,
                    }
                )
    return rows


@on_one_core()
def every_agent(repeats: int, scale: float) -> list[Row]:
    """8 scored seeds of RiverSwim on one core, in M steps a CPU second, and the state's size."""
    mdp, rows = ucb.mdps.river_swim(gamma=0.9), []
    for agent in TUNED_AGENTS:
        steps = int(scale * (4e4 if isinstance(agent, agents.MBIEEB) else 4e6))
        run = partial(simulate, agent, mdp, steps, 8, engine="walk")
        cell = make_cell(agent, garnet(50), Options.checked(1))
        state = abstract_state(cell.shape.signature, cell.mdp.allowed.shape)
        rate = 8 * steps / race(repeats, time.process_time, it=run)["it"].seconds / 1e6
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state)) / 1e3
        rows.append({"Agent": type(agent).__name__, "M steps/s": rate, "kB at S = 50": size})
    return rows


@on_one_core()
def lanes(repeats: int, scale: float) -> list[Row]:
    """Per-step agents on one core, scored: 32 seeds of 1e6 steps in lanes, and 8 alone."""
    rows, steps = [], int(1e6 * scale)
    seeds = {"Alone": 8, "In lanes": 32, "Tuned loop": 8}
    for agent in agents.QLearning(), agents.UCBQLearning(bonus_scale=0.001), agents.OptimisticQ():
        for states in 6, 50:
            run = partial(simulate, agent, garnet(states), steps, snapshots=1)
            ways = {name: partial(run, seeds[name]) for name in ("Alone", "In lanes")}
            if isinstance(agent, agents.QLearning):
                loop = baselines.tuned_q_learning(agent, garnet(states))
                ways["Tuned loop"] = partial(_in_turn, loop, steps, seeds["Tuned loop"])
            times = race(repeats, time.process_time, **ways)
            rates = {name: seeds[name] * steps / t.seconds / 1e6 for name, t in times.items()}
            rows.append({"Agent": type(agent).__name__, "S": states, **rates})
    return rows


@on_one_core()
def scoring(repeats: int, scale: float) -> list[Row]:
    """One seed of UCB-MultiStage with each kind of scoring, in ns of CPU time a step."""
    tuned = AGENT.replace(bonus_scale=0.001)
    short = AGENT.replace(bonus_scale=0.003, horizon=16, stage_repeats=64)
    cases = [
        (garnet(500), AGENT, 0.3, 4e6),
        (garnet(2000), AGENT, 1.0, 2e6),
        (garnet(5000), tuned, 0.1, 1e8),
        (ucb.mdps.river_swim(0.99, states=50_000), short, 0.01, 1e7),
        (ucb.mdps.gridworld(32, 32, 0.99), short, 0.1, 2e6),
    ]
    rows = []
    for mdp, agent, epsilon, steps in cases if scale == 1 else cases[:1]:
        scores = {"False": False, '"mistakes"': "mistakes", "True": True}
        run = partial(simulate, agent, mdp, int(steps * scale), epsilon=epsilon)
        runs = {k: partial(run, score=v) for k, v in scores.items()}
        if mdp.num_states > MAX_SCORED_STATES:
            del runs["True"]
        times = race(repeats, time.process_time, **runs)
        costs = {name: timing.seconds / (steps * scale) * 1e9 for name, timing in times.items()}
        rows.append({"MDP": mdp.name, "S": mdp.num_states, "ε": epsilon, "Steps": steps, **costs})
    return rows


def device() -> str:
    devices = jax.local_devices()
    return f"{len(devices)} × {devices[0].device_kind}"
