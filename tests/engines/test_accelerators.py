"""Checks that need no GPU or TPU: lowering, operation counts, 32 bits and multiple devices."""

import re
from unittest import mock

import jax
import numpy as np
import pytest

import ucbms_jax as ucb
from tests.helpers import (
    AGENT,
    RIVER,
    as_on_a_device,
    cpu_devices,
    group_of,
    quick_only,
    run_python,
)
from ucbms_jax import agents
from ucbms_jax.engines import batch, programs, streams
from ucbms_jax.simulation.block import Block

RUNS = 37


def traced(agent, mdp, precision):
    """The accelerator program, traced for `RUNS` runs but not compiled, and its group."""
    group = group_of(agent, mdp, 10, range(RUNS), engine="batch", precision=precision)
    env, setups, runs = group.start()
    with group.shape.mode.entered():
        return jax.jit(programs.with_keys(batch.advance)).trace(
            env, setups, runs, runs.step, runs.step[0]
        ), group


def lowered(agent, mdp, precision, platform):
    program, group = traced(agent, mdp, precision)
    with group.shape.mode.entered():
        return program.lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("name", quick_only(["UCBMultiStage", "QLearning"], agents.CATALOGUE))
def test_lowers_for_tpu_with_no_64_bit_operation(name):
    text = lowered(agents.CATALOGUE[name](), RIVER, 32, "tpu")
    # Attributes such as padding are written as i64 tensors, but are not values.
    values = re.sub(r"\w+ = dense<[^>]*> : tensor<[^>]*>", "", text)
    if name == "PSRL":  # jax.random counts in ui64, on TPUs too
        values = values.replace("ui64", "")
    assert "stablehlo.while" in text and not re.findall(r"tensor<[^>]*(?:f|i)64>", values)
    assert "custom_call" not in text


@pytest.mark.parametrize("kind", [agents.UCBMultiStage, agents.UCBMultiStageAdvantage])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_loop_has_no_host_call_and_no_solve(kind, platform):
    text = lowered(kind(), RIVER, 64, platform)
    assert "stablehlo.scatter" in text
    assert not re.findall(
        r"custom_call|stablehlo\.(?:send|recv|infeed|outfeed|triangular|chol|dot)", text
    )


def device_block(agent, mdp, seeds, **options):
    with as_on_a_device():
        group = group_of(agent, mdp, 10**6, seeds, engine="batch", **options)
        with group.shape.mode.entered():
            return Block(group)


def rounds_to(stops, block):
    """How many rounds the device program takes to get from the block's start to `stops`."""
    rounds = []
    counted = jax.jit(lambda *arguments: batch.advance(*arguments))
    with (
        block.group.shape.mode.entered(),
        mock.patch.object(batch, "_round", counting(batch._round, rounds)),
    ):
        for one in stops:
            rounds.append(0)
            runs = counted(*block.arguments(one, 2**30))
            jax.effects_barrier()
            assert (block.read(runs.step) == one).all()
    return rounds


def counting(function, calls):
    def count():
        calls[-1] += 1

    return lambda *arguments: jax.debug.callback(count) or function(*arguments)


@pytest.mark.slow
def test_a_round_reaches_the_next_trigger_or_looks_256_steps_ahead():
    stay = ucb.MDP.from_arrays([[[1.0]]], [[0.5]], 0.9)
    block = device_block(agents.UCBMultiStage(horizon=1000, stage_repeats=0), stay, [0])
    # Stages end after 1000 and 2001 steps.
    assert rounds_to([256, 257, 1000, 1001, 2001], block) == [1, 2, 4, 5, 8]


@pytest.mark.slow
def test_a_run_that_rebuilds_its_inverse_delays_no_other_run():
    mdp = ucb.mdps.garnet(12, 3, 2, gamma=0.99)
    agent = agents.UCBMultiStage(horizon=20, stage_repeats=0, bonus_scale=1e-4)
    block = device_block(agent, mdp, range(4), precision=32)
    together, *alone = rounds_to([np.full(4, 20_000), *20_000 * np.eye(4, dtype=int)], block)
    runs = ucb.simulate(agent, mdp, 20_000, 4, precision=32, record="counts").isel(step=-1)
    assert together == max(alone)
    assert (alone > runs["type_two_updates"].values + 3 * 12).all()  # each run rebuilt its inverse


@pytest.mark.slow
@pytest.mark.parametrize("kind", [agents.UCBMultiStage, agents.MedianPAC])
def test_the_device_program_copies_no_large_table(kind):
    block = device_block(kind(), ucb.mdps.garnet(67, 4, 3), range(2), score=False)
    with block.group.shape.mode.entered():
        in_place = programs.native.compiler_options(native=False)
        tuned = jax.jit(batch.advance, donate_argnums=2, compiler_options=in_place)
        program = tuned.lower(*block.arguments(np.zeros(2), 0)).compile()
    assert not re.findall(r"\[2,67,4,\d+(?:,\d+)*\]\S* copy\(", loop_bodies(program.as_text()))


def loop_bodies(text):
    bodies = set(re.findall(r"body=(%[\w.]+)", text))
    assert bodies
    return "".join(part for part in text.split("\n\n") if part.split(" ")[0] in bodies)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [agents.UCBMultiStage, agents.UCBMultiStageAdvantage])
def test_compiled_cpu_loops_copy_no_table(kind):
    group = group_of(kind(), ucb.mdps.garnet(23, 4, 3), 10)
    with group.shape.mode.entered():
        text = Block(group)._program_of(group.engine).as_text()
    assert "xla_cpu_small_call" in text
    assert not re.findall(r"\[[\d,]*23,(?:4|23)[\d,]*\]\S* copy\(", loop_bodies(text))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["walk", "batch", "leap"])
def test_results_do_not_depend_on_the_xla_hints(engine, monkeypatch):
    """Without the hints, `batch` also runs the same program as on an accelerator."""
    agent = AGENT.replace(horizon=5, bonus_scale=0.01)
    tuned = ucb.simulate(agent, RIVER, 8000, 2, engine=engine)
    monkeypatch.setenv("UCBMS_XLA_HINTS", "0")
    plain = ucb.simulate(agent, RIVER, 8000, 2, engine=engine)
    assert "touching_arguments" not in next(reversed(programs._programs.values())).as_text()
    np.testing.assert_array_equal(plain["mistakes"], tuned["mistakes"])
    np.testing.assert_allclose(plain["q_values"], tuned["q_values"], rtol=1e-12)


def test_an_unknown_compiler_option_is_left_out(monkeypatch):
    monkeypatch.setattr(programs.native, "_IN_PLACE", {"xla_cpu_no_such_option": True})
    assert programs.native.compiler_options(native=False) == {}


def test_both_precisions_draw_the_same_bits():
    keys, counters = streams.seed_keys(np.arange(500))[:, 0], np.arange(500) * 4_000_003
    with jax.enable_x64(True):
        in_64_bits = np.asarray(jax.vmap(streams.word)(keys, counters))
    in_32_bits = jax.jit(jax.vmap(streams.word))(streams.halves(keys), counters.astype(np.int32))
    np.testing.assert_array_equal(in_32_bits, streams.halves(in_64_bits))


@pytest.mark.slow
@pytest.mark.parametrize(
    "agent",
    [
        agents.UCBMultiStage(horizon=2, bonus_scale=30),
        agents.UCBMultiStageAdvantage(
            horizon=2, stage_repeats=1, bonus_scale=30, reference_visits=10**5
        ),
    ],
)
def test_32_bits_match_64_past_two_to_the_24_visits(agent):
    P = np.array([[[0.9, 0.1], [0.9, 0.1]], [[1, 0], [1, 0]]])
    mdp = ucb.MDP.from_arrays(P, [[0.1, 0.7], [0.3, 0.1]], gamma=0.9, layout="SAS'")
    in_64_bits, in_32_bits = (
        ucb.simulate(agent, mdp, 3 * 10**7, engine="walk", precision=bits, record="visits")
        for bits in (64, 32)
    )
    assert in_32_bits["visits"].max() > 2**24
    np.testing.assert_array_equal(in_32_bits["visits"], in_64_bits["visits"])
    np.testing.assert_array_equal(in_32_bits["mistakes"], in_64_bits["mistakes"])
    for name in ("q_values", "reward", "regret"):
        np.testing.assert_allclose(in_32_bits[name], in_64_bits[name], rtol=1e-5)


@pytest.mark.slow
def test_32_bit_batches_learn_as_64_bit_ones_do():
    in_64_bits = ucb.simulate(AGENT, RIVER, 10**5, 32)
    with as_on_a_device():
        in_32_bits = ucb.simulate(AGENT, RIVER, 10**5, 32, engine="batch", precision=32)
    by_walk = ucb.simulate(AGENT, RIVER, 10**5, 32, engine="walk", precision=32)
    np.testing.assert_array_equal(in_32_bits["mistakes"], by_walk["mistakes"])
    assert in_32_bits.attrs["precision"] == 32 and in_32_bits["mistakes"].dtype == np.int64
    assert in_32_bits["mistakes"].values[:, -1].mean() == pytest.approx(
        in_64_bits["mistakes"].values[:, -1].mean(), rel=0.01
    )


@pytest.mark.slow
def test_four_devices_give_the_same_results_as_one(tmp_path):
    code = f"""
import os, xarray, ucbms_jax as ucb
study = dict(steps=3000, seeds=7, gamma=0.9, epsilon=0.01, engine="batch", mdps=["river_swim"],
             agents=[dict(name="UCBMultiStage", bonus_scale=0.001)])
one, four = (ucb.sweep(study | dict(devices=n), f"{tmp_path.as_posix()}/{{n}}") for n in (1, 4))
xarray.testing.assert_equal(one, four)
os.environ["UCBMS_XLA_HINTS"] = "0"
portable = ucb.simulate(ucb.agents.UCBMultiStage(epsilon=0.01, bonus_scale=0.001),
                        ucb.mdps.river_swim(), 3000, 7, devices=4)
from ucbms_jax.engines import programs
print([len(key[1]) for key in programs._programs], (portable.mistakes == one.mistakes).all().item())
"""
    done = run_python("-c", code, **cpu_devices(4))
    assert done.stdout.strip() == "[1, 4, 4] True"
