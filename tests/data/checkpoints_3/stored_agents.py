"""The custom agents of the sweep in `custom`. Their code is in its keys, so it must not change."""

import jax
import jax.numpy as jnp

from ucbms_jax.agents import Agent, QTable, UCBMultiStage, count_type, get, parameter, put
from ucbms_jax.arrays.counts import as_count


class Jittery(Agent):
    noise: float = parameter(default=0.1)

    def init(self, task, key):
        visits = jnp.zeros(task.allowed.shape, count_type())
        return QTable.optimistic(task), visits, jnp.asarray(task.gamma), key

    def q_values(self, state):
        return state[0].q

    def update(self, state, transition):
        (table, visits, gamma, key), (s, a, reward, following) = state, transition
        key, draw = jax.random.split(key)
        n, old = get(visits, s, a) + as_count(1), get(table.q, s, a)
        target = (
            reward + self.noise * jax.random.uniform(draw) / n + gamma * table.values[following]
        )
        table = table.assign(s, a, old + (target - old) * 10 / (9 + n))
        return (table, put(visits, n, s, a), gamma, key), {}


class Brief(UCBMultiStage):
    def resolve(self, task):
        return super(Brief, self.with_defaults(horizon=9)).resolve(task)
