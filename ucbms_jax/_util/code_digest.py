"""A digest (hash) of a user's loaded code and everything that it refers to.

`custom_code` reads bytecode rather than files, so it covers notebook cells and ignores comments. It
follows globals, closures and defaults through the user's modules, and identifies library code by
name only.
"""

import dataclasses
import dis
import functools
import hashlib
import importlib
import os
import random
import sys
import sysconfig
import types
import weakref
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ucbms_jax.compat.moved import released_path

_BOOKKEEPING = frozenset(
    """__annotate_func__ __annotations__ __annotations_cache__ __dict__ __doc__ __firstlineno__
    __module__ __orig_bases__ __parameters__ __slotnames__ __static_attributes__ __weakref__
    _abc_impl""".split()  # noqa: SIM905
)
_HOLDERS = {
    property: ("fget",),
    functools.cached_property: ("func",),
    functools.partial: ("func", "args", "keywords"),
    types.MethodType: ("__func__", "__self__"),
}
_DATA = int, float, str, tuple, list, dict, np.ndarray, np.generic, jax.Array
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_first_sources: dict[int, tuple[Any, bytes]] = {}
_cached_under: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()

present_code: Any = jax.make_user_context(None)
"""JAX caches the trace of a jitted helper or loop body by function identity, even if variables that
it reads have changed. `with present_code(digest)` adds the digest to the cache key."""


class CustomCode(NamedTuple):
    digest: str
    modules: frozenset[str]  # the user's modules that the code refers to
    generators: tuple[Any, ...]  # the NumPy and Python random generators that it refers to


def is_built_in(code: type | types.FunctionType) -> bool:
    return _package(code.__module__) == _package(__name__)


def is_library(module: str | None) -> bool:
    """Whether a module is ours, Python's or an installed package's, and so not the user's own."""
    return not _Reader(set()).is_custom(module)


def custom_code(root: Any, *values: Any) -> CustomCode:
    """Digest a class or function, and further values. Its package is followed even if installed."""
    owners = getattr(root, "__mro__", [getattr(root, "func", root)])
    packages = {_package(getattr(owner, "__module__", None)) for owner in owners}
    reader = _Reader(packages - {"jax", "numpy"})
    reader.read((root, *values))
    while reader.waiting:  # a queue, as a large package would be too deep for recursion
        reader.digest_one(*reader.waiting.popleft())
    digest, reached = reader.digest.hexdigest()[:16], [value for _, value in reader.seen.values()]
    for helper in reader.caches:  # clear these, or they would return results of the earlier code
        if _cached_under.get(helper) != digest:
            helper.cache_clear()
            _cached_under[helper] = digest
    generators = tuple(value for value in reached if type(value) in _GENERATORS)
    return CustomCode(digest, frozenset(reader.modules), generators)


def edited_files(modules: Iterable[str]) -> list[str]:
    """The modules' files that have changed since the first call after each module was loaded."""
    edited = []
    for module in filter(None, map(sys.modules.get, sorted(modules))):
        spec = module.__spec__  # a reload makes a new one
        if spec and spec.origin and os.path.isfile(spec.origin):
            source = Path(spec.origin).read_bytes()
            if _first_sources.setdefault(id(spec), (spec, source))[1] != source:
                edited.append(spec.origin)
    return edited


def edit_warnings(modules: Iterable[str]) -> list[str]:
    return [
        f"{file} was edited after Python loaded it, so this runs the earlier code; "
        "importlib.reload that module, or start Python again"
        for file in edited_files(modules)
    ]


def source_digest(modules: Iterable[str]) -> str | None:
    """Digest the modules' source files, and the data and function names that they currently hold.

    It reads no bytecode, so every Python version gives the same digest. It is `None` if a module is
    `__main__`, has no file, or was edited after loading.
    """
    parts: list[Any] = []
    for module in map(importlib.import_module, names := sorted(modules)):
        file = getattr(module, "__file__", None)
        if module.__name__ == "__main__" or not file or edited_files([module.__name__]):
            return None
        parts.append(Path(file).read_bytes().replace(b"\r\n", b"\n"))
        classes = [
            v for v in vars(module).values() if isinstance(v, type) and v.__module__ in names
        ]
        for key, value in (item for one in (module, *classes) for item in vars(one).items()):
            if key.startswith("__"):
                continue
            if isinstance(value, _DATA):
                parts.append((key, value))
            elif getattr(value, "__module__", None) in (*names, "__main__") and callable(value):
                parts.append((key, value.__module__, getattr(value, "__name__", "")))
    return custom_code(object, *parts).digest


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _home(function: types.FunctionType) -> str | None:
    """A library function's module, as digests name it.

    All of `ucbms_jax.arrays` goes by the package name, so that stored keys stay valid.
    """
    module = function.__module__
    module = module and released_path(module, function.__qualname__.partition(".")[0])
    return "ucbms_jax.arrays" if (module or "").startswith("ucbms_jax.arrays.") else module


@functools.cache
def _is_installed(package: str, file: str) -> bool:
    if "-packages" in file or file.startswith(sysconfig.get_path("stdlib")):
        return True
    # As after `pip install --target`, or on a cluster that puts libraries on the path.
    folders = (folder.parent for folder in Path(file).parents if folder.name == package)
    return any(any(folder.glob(f"{package}-*.dist-info")) for folder in folders)


class _Reader:
    def __init__(self, packages: set[str]) -> None:
        self.packages, self.digest = packages, hashlib.sha256()
        self.modules: set[str] = set()
        self.caches: list[Any] = []  # the user's functions under `functools.cache`
        self.waiting: deque[tuple[Any, Iterable[str]]] = deque()
        self.attributes: set[tuple[int, str, int]] = set()  # module attributes already read
        self.seen: dict[int, tuple[int, Any]] = {}  # holding each keeps its id from being reused

    def is_custom(self, module: str | None) -> bool:
        package = _package(module)
        if package == _package(__name__) or package in sys.stdlib_module_names:
            return False
        file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
        if own := package in self.packages or not _is_installed(package, file):
            self.modules.add(module or "")
        return own

    def write(self, *words: Any) -> None:
        self.digest.update(repr(words).encode())

    def read(self, value: Any, names: Iterable[str] = ()) -> None:
        """Queue a value. If it is a module, only its attributes in `names` are followed."""
        self.waiting.append((value, names))

    def digest_one(self, value: Any, names: Iterable[str]) -> None:
        if isinstance(value, bool | int | float | complex | str | bytes | None):
            self.write(value)
        elif isinstance(value, types.ModuleType):
            self.read_module(value, names)
        elif isinstance(value, tuple):
            self.write("tuple", len(value))
            self.read_all(value if type(value) is tuple else (type(value), *value), names)
        elif id(value) in self.seen:
            self.write("seen", self.seen[id(value)][0])
        else:
            self.seen[id(value)] = len(self.seen), value
            self.read_new(value, names)

    def read_all(self, values: Iterable[Any], names: Iterable[str] = ()) -> None:
        for value in values:
            self.read(value, names)

    def read_module(self, module: types.ModuleType, names: Iterable[str]) -> None:
        if not self.is_custom(module.__name__):
            self.write(released_path(module.__name__))
            return
        for name in names:
            if (
                name in vars(module)
                and (key := (id(module), name, hash(names))) not in self.attributes
            ):
                self.attributes.add(key)
                self.read((name, vars(module)[name]), names)

    def read_new(self, value: Any, names: Iterable[str]) -> None:
        kind = type(value)
        if isinstance(value, types.FunctionType):
            self.read_function(value)
        elif isinstance(value, type):
            self.read_class(value)
        elif isinstance(value, list | Mapping):
            self.read(tuple(value.items() if isinstance(value, Mapping) else value), names)
        elif isinstance(value, set | frozenset):
            self.read(tuple(sorted(value, key=repr)))
        elif kind in _HOLDERS:
            self.read_all(getattr(value, name) for name in _HOLDERS[kind])
        elif hasattr(value, "__wrapped__"):  # by jit, a cache or staticmethod
            self.read((kind, value.__wrapped__))
            if hasattr(value, "cache_clear") and self.is_custom(value.__module__):
                self.caches.append(value)
        elif hasattr(value, "__array__"):
            self.read_array(value)
        elif dataclasses.is_dataclass(value) or self.is_custom(kind.__module__):
            slots = {name: getattr(value, name, None) for name in getattr(kind, "__slots__", ())}
            self.read((kind, *getattr(value, "__dict__", slots).items()), names)
        elif isinstance(value, types.SimpleNamespace):
            self.read(tuple(vars(value).items()), names)
        else:
            self.write(kind.__qualname__ if " at 0x" in repr(value) else repr(value))

    def read_array(self, value: Any) -> None:
        try:
            array = np.asarray(value)
        except TypeError:  # a JAX key
            self.write(repr(value))
        else:
            self.write(
                array.dtype,
                array.shape,
                array.tolist() if array.dtype == object else array.tobytes(),
            )

    def read_class(self, kind: type) -> None:
        self.write(kind.__qualname__)
        if self.is_custom(kind.__module__):
            members = sorted(vars(kind).items(), key=lambda member: member[0])
            self.read((*kind.__bases__, *(m for m in members if m[0] not in _BOOKKEEPING)))

    def read_function(self, function: types.FunctionType) -> None:
        function = vars(function).get("without_wrapper", function)  # see `jax_flags`
        program = _program(function.__code__)
        # A library's function can close over the user's numbers, as an optax schedule does.
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # an empty cell
                self.read(cell.cell_contents, program.names)
        if not self.is_custom(function.__globals__.get("__name__")):
            self.write(_home(function), function.__qualname__)
            return
        self.write(program.text)
        self.read((function.__defaults__, function.__kwdefaults__))
        self.read_all((function.__globals__.get(name) for name in program.globals), program.names)
        for name in program.imports:
            with suppress(ImportError):
                module = importlib.import_module(name, function.__globals__.get("__package__"))
                self.read_module(sys.modules[_package(module.__name__)], program.names)
                self.read_module(module, program.names)


class _Program(NamedTuple):
    text: str
    names: tuple[str, ...]  # every global and attribute name that it uses
    globals: tuple[str, ...]
    imports: tuple[str, ...]


@functools.lru_cache(maxsize=4096)
def _program(code: types.CodeType) -> _Program:
    """A function's instructions, with those of the functions inside it."""
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    text: list[Any] = [arguments]
    names, used, imports = set(code.co_names), set[str](), set[str]()
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for index, step in enumerate(steps):
        value = step.argval
        if isinstance(value, types.CodeType):
            value, *inner = _program(value)
            for found, more in zip((names, used, imports), inner, strict=True):
                found.update(more)
        elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            used.add(value)
        elif step.opname == "IMPORT_NAME":
            imports.add("." * steps[index - 2].argval + value)
            names.update(value.split("."))
        text.append(
            (step.opname, sorted(map(repr, value)) if isinstance(value, frozenset) else value)
        )
    return _Program(repr(text), *(tuple(sorted(found)) for found in (names, used, imports)))
