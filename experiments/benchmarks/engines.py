"""The engines beside plain loops."""

import time
from collections.abc import Callable
from functools import partial

import jax

import ucbms_jax as ucb
from experiments.benchmarks import baselines
from experiments.benchmarks.timing import Row, on_one_core, race
from ucbms_jax import agents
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
def q_learning(repeats: int, scale: float) -> list[Row]:
    """The same for ε-greedy Q-learning, which updates at every step: 8 seeds of 4e6 steps."""
    rows, agent, steps = [], agents.QLearning(), int(4e6 * scale)
    for states in 6, 50:
        mdp = garnet(states)
        ours = {k: partial(simulate, agent, mdp, steps, 8, score=k == "on") for k in ("on", "off")}
        tuned = partial(_in_turn, baselines.tuned_q_learning(agent, mdp), steps, 8)
        times = race(repeats, time.process_time, tuned=tuned, **ours)
        rates = {name: 8 * steps / timing.seconds / 1e6 for name, timing in times.items()}
        rows += [
            {
                "S": states,
                "Scoring": name,
                "walk": rates[name],
                "Tuned loop": rates["tuned"],
                "Ratio to tuned": rates[name] / rates["tuned"],
            }
            for name in ours
        ]
    return rows


def interpreted(repeats: int, scale: float) -> list[Row]:
    """What is usual without a compiler: one core, S = 6, no scoring."""
    mdp, steps = garnet(6), int(1e5 * scale)
    arguments = baselines.loop_arguments(AGENT, mdp)
    times = race(
        repeats,
        python=partial(baselines.multistage_loop, *arguments, steps, 0),
        gymnasium=partial(baselines.gymnasium_q_learning, mdp.to_gymnasium(), mdp.gamma, steps),
    )
    names = {"python": "UCB-MultiStage in bare Python", "gymnasium": "Gymnasium, NumPy Q-learning"}
    return [{"Loop": names[k], "M steps/s": steps / t.seconds / 1e6} for k, t in times.items()]


def every_agent(repeats: int, scale: float) -> list[Row]:
    """RiverSwim with scoring: 8 seeds under walk, 256 under batch. Then the size of the state."""
    mdp, rows = ucb.mdps.river_swim(gamma=0.9), []
    for agent in TUNED_AGENTS:
        steps = int(scale * (4e4 if isinstance(agent, agents.MBIEEB) else 4e6))
        times = race(
            repeats,
            walk=partial(simulate, agent, mdp, steps, 8, engine="walk"),
            batch=partial(simulate, agent, mdp, max(steps // 200, 1), 256, engine="batch"),
        )
        cells = (make_cell(agent, m, Options.checked(1)) for m in (mdp, garnet(50)))
        states = (abstract_state(cell.shape.signature, cell.mdp.allowed.shape) for cell in cells)
        sizes = [sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(one)) for one in states]
        rows.append(
            {
                "Agent": type(agent).__name__,
                "walk, M steps/s": 8 * steps / times["walk"].seconds / 1e6,
                "batch, M steps/s": 256 * max(steps // 200, 1) / times["batch"].seconds / 1e6,
                "kB at S=6, A=2": sizes[0] / 1e3,
                "kB at S=50, A=4": sizes[1] / 1e3,
            }
        )
    return rows


def scoring(repeats: int, scale: float) -> list[Row]:
    """The cost of exact scoring as S grows: walk, 2 seeds of 1e6 steps, Garnet(S, 4, 3)."""
    rows, steps = [], int(1e6 * scale)
    for states in (200, 500, 1000, 2000) if scale == 1 else (200,):
        run = partial(simulate, AGENT, garnet(states), seeds=2, engine="walk")
        run(steps=10)
        timing = race(repeats if states < 1000 else 0, walk=partial(run, steps=steps))["walk"]
        rows.append({"S": states, "M steps/s": 2 * steps / timing.seconds / 1e6})
    return rows


def device() -> str:
    devices = jax.local_devices()
    return f"{len(devices)} × {devices[0].device_kind}"
