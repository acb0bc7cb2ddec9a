"""The digest of a user's code."""

import types

import pytest

from ucbms_jax._util.code_digest import custom_code


@pytest.mark.parametrize(
    "source",
    [
        "X = np.zeros(2000); X[1000] = {}\nclass A:\n def f(self): return X",
        "@jax.jit\ndef g(x): return x + {}\nclass A:\n def f(self): return g(0)",
        "def g(x={}): return x\nclass A:\n f = staticmethod(g)",
        "class B:\n @property\n def f(self): return lambda: {}\nclass A(B): pass",
        "g = functools.partial(max, {})\nclass A:\n def f(self): return [g(i) for i in ()]",
        "g = optax.linear_schedule({}, 0, 9)\nclass A:\n def f(self): return g(0)",
        "class C:\n def __init__(self, x): self.x = x\nc = dict(k=C({}))\nclass A:\n f = c",
        "def make(x):\n class A:\n  def f(self): return x\n return A\nA = make({})",
        "x = {}\nfor _ in range(5000): x = [x]\nclass A:\n def f(self): return x",
    ],
)
def test_the_digest_sees_whatever_the_code_refers_to(source):
    def digest(number):
        module = types.ModuleType("cell")
        exec("import functools, jax, optax, numpy as np\n" + source.format(number), vars(module))
        return custom_code(module.A).digest

    assert digest(1) == digest(1) != digest(2)
