"""Checks that an agent obeys the contract that the engines rely on.

`pitfalls` inspects the agent's jaxprs and compiles nothing, so it is cheap enough for every
simulation. A `Fault` is what goes wrong during a run. `check_agent` also runs the agent.
"""

import inspect
import pickle
import random
import secrets
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax._util.code_digest import is_built_in, present_code
from ucbms_jax.agents._shared.q_table import TableAgent
from ucbms_jax.agents.base import Agent, StagedAgent, Transition, first_state, takes_key
from ucbms_jax.agents.custom import jaxprs
from ucbms_jax.agents.custom.traits import custom_code_of
from ucbms_jax.arrays.control_flow import select
from ucbms_jax.arrays.indexing import CAST_BY_PUT, first_true, get
from ucbms_jax.arrays.modes import Mode, Promotion, signature
from ucbms_jax.arrays.random_keys import keys_as_data
from ucbms_jax.errors import InputError, LittleLearningNotice, OffPolicyNotice, check_count, notify
from ucbms_jax.mdp import MDP, Task
from ucbms_jax.mdp.build import Labels

_DRAWS = ("random_bits", "random_gamma")
_USE_A_KEY = "define init(self, task, key), and draw from that key with jax.random"
_watching = threading.RLock()
NONE, NAN, UNAVAILABLE = range(3)


class ContractError(InputError, AssertionError):
    """An agent breaks the contract."""


def breach(agent: Agent[Any], rule: str) -> ContractError:
    return ContractError(f"{type(agent).__name__} breaks the contract: {rule}")


class _Program(NamedTuple):
    jaxpr: Any
    result: Any  # shapes and dtypes only
    draws_on_host: bool


def pitfalls(agent: Agent[Any], task: Task, generators: Sequence[Any] = ()) -> list[str]:
    """Raise `ContractError` for definite bugs in an agent, and return warnings for likely ones.

    The agent and the task may hold abstract shapes in place of arrays. `generators` are the NumPy
    and Python random number generators that the agent's code refers to.
    """
    name, index = type(agent).__name__, jnp.zeros((), jnp.int32)
    members = inspect.getmembers(type(agent), lambda m: getattr(m, "__isabstractmethod__", False))
    if members:
        raise breach(agent, f"it must define {', '.join(name for name, _ in members)}")
    start = _traced(first_state, generators, agent, task, jax.random.key(0))
    transition = Transition(index, index, jnp.zeros((), float), index)
    step = _traced(_one_step, generators, agent, start.result, transition, jnp.zeros((), float))
    after, q = step.result[:2]
    if step.draws_on_host:
        raise breach(
            agent,
            "it is not pure, as it draws from np.random or random. Compiled code would draw that "
            f"number once, and use it on every step; {_USE_A_KEY}, or use the `noise` of act",
        )
    if change := _change_of_type(start.result, after):
        raise breach(agent, f"update must keep the state's shapes and dtypes{change}")

    found = list(_of_keys(agent, task, start, step))
    if start.draws_on_host:
        found.append(
            f"{name} draws from np.random or random in init, once for all its runs, so they are "
            f"not reproducible from their seeds; {_USE_A_KEY}"
        )
    casts = jaxprs.truncations(step.jaxpr)
    remedy = "make the table of floats, as in jnp.full(shape, 10.0)"
    if casts and jnp.issubdtype(q.dtype, jnp.integer):
        raise breach(
            agent, f"its Q has the integer dtype {q.dtype}, which truncates every update; {remedy}"
        )
    if any(CAST_BY_PUT in str(cast.source_info.name_stack) for cast in casts):
        found.append(
            f"{name} puts a float in a table of integers, which truncates it; {remedy}, or round "
            "the value first if that is intended"
        )
    return found


def _one_step(agent: Agent[Any], state: Any, transition: Transition, noise: Any) -> Any:
    after, _ = agent.update(state, transition)
    action = agent.act(state, transition.state, noise)
    return after, agent.q_values(state), agent.policy(state), action


def _traced(function: Callable[..., Any], generators: Sequence[Any], *arguments: Any) -> _Program:
    def attempt(alone: bool) -> _Program:
        # A fresh context bypasses JAX's trace cache, so that cached helpers run again.
        with (
            present_code(object()),
            Promotion.of_user().applied(),
            _host_draws(generators, alone) as draws,
        ):
            program, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return _Program(program.jaxpr, result, any(draws))

    first = attempt(alone=False)
    return attempt(alone=True) if first.draws_on_host else first


@contextmanager
def _host_draws(generators: Sequence[Any], alone: bool) -> Iterator[list[bool]]:
    """Yield a list that, on exit, holds True if a NumPy or Python RNG was used or newly seeded.

    `alone` leaves out other threads' draws from the global generators, and is slower.
    """
    thread, draws = threading.get_ident(), list[bool]()
    # Python's generator has no lock, so watch this thread's calls, unless a profiler does.
    watches_calls = alone and sys.getprofile() is None
    lock = vars(np.random)["get_bit_generator"]().lock  # re-entrant since NumPy 2.4
    excluding = lock if alone and isinstance(lock, type(_watching)) else nullcontext()

    def states() -> bytes:
        return pickle.dumps((np.random.get_state(), watches_calls or random.getstate(), generators))

    def entropy(bits: int) -> int:
        draws.append(threading.get_ident() == thread)
        return secrets.randbits(bits)

    def watch(frame: Any, event: str, called: Any) -> None:
        if event == "c_call" and called in (random.random, random.getrandbits):
            draws.append(True)

    with _watching, excluding, ExitStack() as undoing:
        before = states()
        # An unseeded NumPy generator gets its entropy from this function.
        undoing.callback(setattr, np.random.bit_generator, "randbits", secrets.randbits)
        vars(np.random.bit_generator)["randbits"] = entropy
        if watches_calls:
            undoing.callback(sys.setprofile, None)
            sys.setprofile(watch)
        yield draws
        draws.append(states() != before)


def _change_of_type(before: Any, after: Any) -> str | None:
    layouts: Any = jax.tree.structure(before), jax.tree.structure(after)
    if layouts[0] != layouts[1]:
        return ", but it returns a different pytree structure from init"
    for (path, old), new in zip(
        jax.tree.leaves_with_path(before), jax.tree.leaves(after), strict=True
    ):
        # A weakly typed result, such as a Python scalar, is cast to the dtype of the state.
        if old.shape != new.shape or (old.dtype != new.dtype and not new.weak_type):
            forms = (f"{leaf.dtype}{list(leaf.shape)}" for leaf in (old, new))
            return f", but state{jax.tree_util.keystr(path)} goes from {' to '.join(forms)}"
    return None


def _of_keys(agent: Agent[Any], task: Task, start: _Program, step: _Program) -> Iterator[str]:
    """Warn of misused PRNG keys, by data-flow analysis of each `jax.random` draw."""
    name, size = type(agent).__name__, len(start.jaxpr.outvars)
    fixed = [False] * len(jax.tree.leaves(agent))

    def flow(state: list[bool], transition: bool = False, noise: bool = False) -> jaxprs.Dependence:
        return jaxprs.flow_from(step.jaxpr, [*fixed, *state, *[transition] * 4, noise])

    def through_all_steps(state: list[bool], noise: bool) -> jaxprs.Dependence:
        found = flow(state, noise=noise)
        spread = [was or now for was, now in zip(state, found.outputs, strict=False)]
        return found if spread == state else through_all_steps(spread, noise)

    def draws_without(found: jaxprs.Dependence) -> bool:
        return any(equation.primitive.name in _DRAWS for equation in found.independent)

    seeded = jaxprs.flow_from(start.jaxpr, [*fixed, *[False] * len(task), True])
    before = step.jaxpr.invars[len(fixed) :]
    changing = [old is not new for old, new in zip(before[:size], step.jaxpr.outvars, strict=False)]
    if draws_without(seeded) or draws_without(through_all_steps(seeded.outputs, noise=True)):
        remedy = "define init(self, task, key) to get a key for each run"
        yield (
            f"{name} draws the same random numbers in every run, so confidence intervals over "
            "seeds ignore its own randomness; "
            + ("draw them all from the key that init is given" if takes_key(agent) else remedy)
        )
    elif takes_key(agent) and not any(through_all_steps(seeded.outputs, False).outputs[size:]):
        yield (
            f"{name} takes a key in init, but neither its Q nor its actions depend on it; use the "
            "key, or remove that argument"
        )
    elif draws_without(flow(changing, transition=True, noise=True)):
        yield (
            f"{name} draws the same random numbers on every step, as its key never changes; split "
            "the key, and keep one part in the state"
        )


def check_agent(agent: Agent[Any], mdp: MDP | None = None, steps: int = 400) -> None:
    """Test an agent against the contract, and raise `ContractError` at the first violation.

    It runs the agent and checks that it is pure, works under `jit`, `scan` and `vmap`, keeps its
    shapes and dtypes, takes only allowed actions, and satisfies its class flags, such as
    `local_updates`. For a staged agent it also checks the rules of `absorb`, `visits_left` and
    `close`. Choose parameters with which the agent learns within `steps`.

    It warns if a custom agent's Q never changed, if `act` departs from the scored `policy`, and
    about suspicious uses of PRNG keys and float-to-integer casts.

    Args:
        agent: An instance of a subclass of `Agent`.
        mdp: The MDP to run it on; by default a small one with some unavailable actions.
        steps: The length of the run.
    """
    if not isinstance(agent, Agent):
        raise ContractError(f"expected an instance of a subclass of Agent, got {agent!r}")
    mdp = mdp or _awkward_mdp()
    uniforms = np.random.default_rng(0).random((2, check_count("steps", steps), 2))
    code = custom_code_of(agent)
    with Mode(code=code and code.digest).on_host():
        try:
            _check(agent.resolve(mdp.task), mdp, uniforms, code.generators if code else ())
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            cause = str(error).splitlines()[0]
            raise ContractError(
                f"{type(agent).__name__} does not work under jit: {cause}"
            ) from error


def _awkward_mdp() -> MDP:
    generator = np.random.default_rng(0)
    allowed = [[0, 1, 1], [1, 0, 1], [1, 1, 1], [0, 0, 1]]
    P, R = generator.dirichlet(np.ones(4), (4, 3)), generator.random((4, 3, 4))
    return MDP.from_arrays(P, R, gamma=0.8, allowed=allowed)


def _same(first: Any, second: Any) -> bool:
    pairs = zip(*(jax.tree.leaves(keys_as_data(tree)) for tree in (first, second)), strict=True)
    return all(np.allclose(x, y, rtol=1e-9, atol=1e-9) for x, y in pairs)


def _check(agent: Agent[Any], mdp: MDP, uniforms: Any, generators: tuple[Any, ...]) -> None:
    def require(holds: Any, rule: str) -> None:
        if not np.all(holds):
            raise breach(agent, rule)

    tables = jax.tree.map(jnp.asarray, mdp)
    key = jax.random.key(0)

    def init(agent: Agent[Any]) -> Any:
        state = first_state(agent, tables.task, key)
        arrays = [isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(state)]
        require(arrays, "every leaf of its state must be an array")
        return state

    start, again = jax.jit(lambda agent: (init(agent), init(agent)))(agent)
    require(_same(start, again), "init must be pure")
    require(agent.q_values(start).shape == mdp.allowed.shape, "q_values must have shape [S, A]")
    events, fixed = jax.jit(lambda a, s: (a.events_ahead(s), a.fixed_states(s)))(agent, start)
    require(signature(events) == signature(tables.allowed), "events_ahead must be booleans [S, A]")
    require(
        signature(fixed) == signature(tables.allowed[:, 0]), "fixed_states must be booleans [S]"
    )
    policy = agent.policy(start)
    require(policy.shape == (mdp.num_states,), "policy must have shape [S]")
    require(jnp.issubdtype(policy.dtype, jnp.integer), "policy must hold integers")
    for warning in pitfalls(agent, tables.task, generators):
        notify(warning)

    def step(agent: Agent[Any], carry: Any, draws: Array) -> tuple[Any, Any]:
        state, position = carry
        action = agent.act(state, position, draws[0])
        probs = tables.probabilities[position, action]
        outcome = position, action, jnp.argmax(probs.cumsum() > draws[1] * probs.sum())
        transition = Transition(
            position, action, tables.rewards[outcome], tables.successors[outcome]
        )
        after, info = agent.update(state, transition)
        require(
            signature(after) == signature(start), "update must keep the state's shapes and dtypes"
        )
        require([np.ndim(value) == 0 for value in info.values()], "info must hold scalars")
        return (after, transition.next_state), (state, transition, after)

    def run(agent: Agent[Any], draws: Array) -> Any:
        carry = first_state(agent, tables.task, key), jnp.int32(mdp.start.argmax())
        return lax.scan(lambda carry, draws: step(agent, carry, draws), carry, draws)[1]

    def at_each_step(method: Any, states: Any) -> Any:
        return np.asarray(jax.jit(jax.vmap(method))(states))

    before, transitions, after = history = jax.jit(run)(agent, uniforms[0])
    # This traces the agent again, so mutable Python state also shows up as a difference.
    together = jax.jit(jax.vmap(run, in_axes=(None, 0)))(agent, uniforms)
    first = jax.tree.map(lambda x: np.asarray(x)[0], keys_as_data(together))
    require(_same(history, first), "it must be pure, and give the same run alone and under vmap")

    q_before, q_after = (at_each_step(agent.q_values, s) for s in (before, after))
    old, new = (at_each_step(agent.policy, s) for s in (before, after))
    states, positions = np.arange(mdp.num_states), np.asarray(transitions.state)
    for where, actions in (
        (positions, np.asarray(transitions.action)),
        (states, old),
        (states, new),
    ):
        require((actions >= 0) & (actions < mdp.num_actions), "actions must be from 0 to A - 1")
        require(mdp.allowed[where, actions], "it must choose allowed actions only")
    require(np.isfinite(q_after[:, mdp.allowed]), "Q must be finite for allowed actions")
    require(q_after[:, ~mdp.allowed] == -np.inf, "Q must be -inf for actions that are not allowed")
    if agent.local_updates:
        require(
            (old == new) | (states == positions[:, None]),
            "local_updates is set, but an update changed the policy in another state",
        )
    if agent.q_never_rises:
        require(q_after <= q_before + 1e-9, "q_never_rises is set, but Q increased")
    were_fixed = np.logical_or.accumulate(at_each_step(agent.fixed_states, before))
    require((old == new) | ~were_fixed, "the action in one of its fixed_states must not change")
    if agent.update_spacing() is None:
        announced = at_each_step(agent.events_ahead, before)
        announced = announced[np.arange(len(old)), positions, np.asarray(transitions.action)]
        unchanged = (q_after == q_before).all(axis=(1, 2))
        require(announced | unchanged, "with no update_spacing, Q may change only at events_ahead")
    follows = old[np.arange(len(old)), positions] == transitions.action
    if agent.q_never_rises or isinstance(agent, StagedAgent):
        require(follows, "it must act greedily")
    if not follows.all():
        notify(
            OffPolicyNotice(
                f"{type(agent).__name__}'s act left its policy on {(~follows).sum()} of "
                f"{len(follows)} steps; mistakes and regret score the policy alone, and gap_regret "
                "the actions taken"
            )
        )
    if isinstance(agent, StagedAgent):
        cases = jax.jit(jax.vmap(lambda *step: _staged_cases(agent, *step)))(before, transitions)
        for rule, (got, wanted) in cases.items():
            require(_same(got, wanted), rule)
    if (q_after == q_before).all() and not is_built_in(type(agent)):
        notify(
            LittleLearningNotice(
                f"{type(agent).__name__}'s Q never changed in {len(old)} steps, so its updates "
                f"were not checked; lower {agent.caution or 'its constants'}, or give more steps"
            )
        )


def _staged_cases(agent: StagedAgent[Any], state: Any, transition: Transition) -> dict[str, Any]:
    """Map each rule of the staged contract to two values that must be equal."""
    pair, one = (transition.state, transition.action), jnp.ones((), int)
    left = agent.visits_left(state, *pair)
    once, second = agent.absorb(state, transition, one), jnp.minimum(left - 1, 1)
    return {
        "visits_left must be at least 1 between steps": (left >= 1, True),
        "absorbing 0 samples must change nothing": (
            agent.absorb(state, transition, 0 * one),
            state,
        ),
        "absorb must not change Q": (agent.q_values(once), agent.q_values(state)),
        "absorbing 2 samples must equal absorbing 1 twice": (
            agent.absorb(state, transition, 1 + second),
            agent.absorb(once, transition, second),
        ),
        "absorbing 1 sample must lower visits_left by at most 1": (
            agent.visits_left(once, *pair) >= left - 1,
            True,
        ),
        "close must change nothing unless due": (agent.close(once, *pair, one < 0)[0], once),
    }


class Fault(NamedTuple):
    """The first fault in a run: its kind, and the state-action pair at which it occurred."""

    kind: Array
    state: Array
    action: Array

    @classmethod
    def none(cls) -> "Fault":
        return cls(*jnp.full(3, NONE, jnp.int32))

    def or_in_state(
        self, agent: Agent[Any], state: Any, allowed: Array, position: Array, action: Array
    ) -> "Fault":
        """Keep an earlier fault, or check one state's Q and action. `allowed` [A] is its mask."""
        available = (action >= 0) & (action < len(allowed)) & get(allowed, action)
        found = Fault(jnp.where(available, NONE, UNAVAILABLE), position, action)
        # An agent that overrides `policy` may do so to keep the computation of Q out of the loop.
        if type(agent).policy in (Agent.policy, TableAgent.policy):
            first = first_true(jnp.isnan(get(agent.q_values(state), position)) & allowed)
            found = select(first < len(allowed), Fault(jnp.int32(NAN), position, first), found)
        return select(self.kind == NONE, Fault(*(x.astype(jnp.int32) for x in found)), self)

    def or_in_table(self, q: Array, allowed: Array) -> "Fault":
        """Keep an earlier fault, or check all of Q for NaN."""
        first = first_true((jnp.isnan(q) & allowed).ravel())
        found = Fault(jnp.where(first < q.size, NAN, NONE), *jnp.divmod(first, q.shape[1]))
        return select(self.kind == NONE, Fault(*(x.astype(jnp.int32) for x in found)), self)

    def error(self, agent: Agent[Any], labels: Labels, run: str) -> ContractError:
        """The exception that reports the fault of a single run, which `run` names."""
        (states, actions), action = labels, int(self.action)
        label = actions[action] if 0 <= action < len(actions) else action
        pair = f"action {label!r} in state {states[int(self.state)]!r} of {run}"
        if self.kind == NAN:
            cause = "look for 0/0, 0·inf, inf - inf, or the root or log of a negative number"
            return breach(agent, f"its Q became NaN for {pair}; {cause}")
        return breach(
            agent,
            f"it chose {pair}, which is not available; choose from 0 to A - 1, and keep Q at -inf "
            "wherever task.allowed is false",
        )
