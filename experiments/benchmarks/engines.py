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


@on_one_core()
def lanes(repeats: int, scale: float) -> list[Row]:
    """Per-step agents on one core, scored: 32 seeds of 1e6 steps in lanes, and 8 alone."""
    rows, steps = [], int(1e6 * scale)
    for agent in agents.QLearning(), agents.UCBQLearning(bonus_scale=0.001), agents.OptimisticQ():
        for states in 6, 50:
            run = partial(simulate, agent, garnet(states), steps, snapshots=1)
            times = race(repeats, time.process_time, alone=partial(run, 8), lanes=partial(run, 32))
            alone, together = times["alone"].seconds / 8, times["lanes"].seconds / 32
            rates = {"Alone": steps / alone / 1e6, "In lanes": steps / together / 1e6}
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
