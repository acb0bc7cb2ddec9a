"""Many MDPs and constants beside many seeds, and `rollout` beside a loop written by hand."""

import itertools
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np

import ucbms_jax as ucb
from experiments.benchmarks.baselines import scanned_loop
from experiments.benchmarks.engines import AGENT, garnet
from experiments.benchmarks.timing import Row, race


def many_cells(repeats: int, scale: float) -> list[Row]:
    """1,000 runs of 1e4 steps on Garnet(10, 3, 3), by CPU time."""
    count, steps, agent = (
        max(int(1000 * scale), 2),
        10**4,
        ucb.agents.UCBMultiStage(bonus_scale=0.01),
    )
    one, stack = ucb.mdps.garnet(10, 3, 3), ucb.mdps.garnets(count, 10, 3, 3)
    scales, gammas = np.geomspace(0.005, 0.02, count), np.linspace(0.88, 0.92, count)
    study = {"steps": steps, "seeds": 1, "gamma": 0.9, "agents": [agent]}
    named = [{"name": "garnet", "states": 10, "actions": 3, "seed": list(range(count))}]
    run = partial(ucb.simulate, steps=steps, progress=False)
    with tempfile.TemporaryDirectory() as scratch:
        folders = (Path(scratch, str(number)) for number in itertools.count())

        def sweep(mdps: object) -> None:
            ucb.sweep(study | {"mdps": mdps}, next(folders), progress=False)

        ways = {
            "Seeds": partial(run, agent, one, seeds=count),
            "MDPs, as a stack": partial(run, agent, stack),
            "MDPs, as a list": partial(run, agent, stack.unstack()),
            "Values of `bonus_scale`": partial(
                run, [agent.replace(bonus_scale=c) for c in scales], one
            ),
            "Values of γ": partial(run, agent, [one.with_gamma(gamma) for gamma in gammas]),
            "Cells of a sweep, files included": partial(sweep, stack),
            "The same, and building the MDPs": partial(sweep, named),
        }
        times = race(repeats, time.process_time, **ways)
    return [
        {
            "The runs are": way,
            "CPU s": t.seconds,
            "Against seeds": t.seconds / times["Seeds"].seconds,
        }
        for way, t in times.items()
    ]


def rollouts(repeats: int, scale: float) -> list[Row]:
    """256 seeds under `jit(vmap(...))`, in millions of steps per CPU second."""
    rows, seeds = [], np.arange(256)
    for states, length in itertools.product((6, 50), (4000, 40_000)):
        mdp, steps = garnet(states), int(length * scale)
        with jax.enable_x64(True):
            ours = jax.jit(jax.vmap(partial(ucb.rollout, AGENT, mdp, steps)))
            theirs, keys = scanned_loop(AGENT, mdp, steps), jax.vmap(jax.random.key)(seeds)
            times = race(
                repeats,
                time.process_time,
                ours=lambda run=ours: jax.block_until_ready(run(seeds)),
                theirs=lambda run=theirs, keys=keys: jax.block_until_ready(run(keys)),
            )
        rates = {name: len(seeds) * steps / t.seconds / 1e6 for name, t in times.items()}
        rows.append(
            {
                "S": states,
                "Steps": f"{steps:,}",
                "`rollout`, scored": rates["ours"],
                "By hand, unscored": rates["theirs"],
                "Ratio": rates["ours"] / rates["theirs"],
            }
        )
    return rows
