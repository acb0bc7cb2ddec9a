"""Formatting and parsing a name with parameters, in labels and in mistyped user input."""

import hashlib
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from ucbms_jax._util.numerals import numeral

FILE_OPTIONS = {
    "terminal": "absorb (the default) or restart: what absorbing states do",
    "start": "the start state's id",
    "outcome": "which model of a CSV file with an idoutcome column",
    "encoding": "a CSV file's encoding, if it is not detected",
    "decimal": "a CSV file's decimal mark, if it is ambiguous",
    "layout": "the axes of P in an npz or MATLAB file, such as SAS', ASS' or SS'A",
    "reward_layout": "the axes of R, if they are not those of P",
    "columns": "a table's column headings, as in next_state=to,probability=Pr",
    "sheet": "which sheet of a workbook",
}
_FILE_SUFFIX = re.compile(r"\.(csv|tsv|tab|txt|dat|gz|npz|mat|xlsx|toml|nc)$", re.IGNORECASE)
_SETTING = re.compile(r"([A-Za-z_][\w-]*)\s*[=:]\s*([^\s,;:=()\[\]{}]+)")
_MOST_SHOWN, _MOST_LISTED = 4, 10


class Call(NamedTuple):
    """A name with parameters, such as RMax(m=100). Results store that text; `parse` reads it."""

    name: str
    parameters: Mapping[str, Any]

    def __str__(self) -> str:
        listed = ", ".join(f"{key}={value}" for key, value in self.parameters.items())
        return f"{self.name}({listed})" if listed else self.name

    @classmethod
    def parse(cls, text: str) -> "Call":
        """Parse a label, leaving values as strings. Text that is not a call is a bare name."""
        if not (call := re.fullmatch(r"([^(]+)\((\w+=.*)\)", text, re.DOTALL)):
            return cls(text, {})
        settings: list[str] = []
        for piece in re.split(r", (?=\w+=)", call[2]):
            is_nested = settings and settings[-1].count("(") > settings[-1].count(")")
            settings.append(f"{settings.pop()}, {piece}" if is_nested else piece)
        return cls(call[1], dict(setting.partition("=")[::2] for setting in settings))

    def without(self, *names: str) -> "Call":
        return Call(self.name, {k: v for k, v in self.parameters.items() if k not in names})


def briefly(value: Any) -> str:
    """Format a parameter value for a label. A large array is replaced by its hash."""
    import numpy as np  # `ucbms --help` does without it

    if callable(value) and getattr(value, "__name__", "").isidentifier():  # not its address
        return str(value.__name__)
    if isinstance(value, list | np.ndarray) and np.asarray(value, object).size > _MOST_SHOWN:
        with suppress(ValueError):  # a ragged list stays as it is
            value = np.asarray(value).tolist()
        return f"table#{hashlib.sha256(str(value).encode()).hexdigest()[:8]}"
    return " ".join(str(value).split())


def summary(title: str, fields: Mapping[str, Any]) -> str:
    """A `repr` with a short line for each field that is not `None`."""
    lines = (f"  {name}: {_outline(value)}" for name, value in fields.items() if value is not None)
    return "\n".join([title, *lines])


def _outline(value: Any) -> str:
    import numpy as np

    if isinstance(value, str | int | float):
        return str(value)
    if not hasattr(value, "shape"):
        return type(value).__name__
    shape = f"{value.dtype}{list(value.shape)}"
    with suppress(TypeError, ValueError):  # it is traced, or has only a shape
        if (array := np.asarray(value)).ndim <= 1 and array.size <= _MOST_LISTED:
            texts = ", ".join(numeral(x, 4).replace(",", "") for x in array.ravel().tolist())
            return f"[{texts}]" if array.ndim else texts
        known = array[array != -np.inf]  # without the actions that are not allowed
        return f"{shape} from {numeral(known.min(), 4)} to {numeral(known.max(), 4)}"
    return shape


def looks_like_a_file(word: str) -> bool:
    return bool(_FILE_SUFFIX.search(word))


def meant(text: str) -> tuple[str, dict[str, str]]:
    """Extract the name and the settings from text such as "RMax m=100" or "RMax(m=100)"."""
    name = re.split(r"[\s,;:=(\[{]", text, maxsplit=1)[0]
    return name, {} if looks_like_a_file(text) else settings_in(text[len(name) :])


def settings_in(text: str) -> dict[str, str]:
    return {key: value.strip("\"'") for key, value in _SETTING.findall(text)}


def on_the_command_line(name: str, settings: dict[str, str]) -> str:
    return f"{name}:{','.join(f'{key}={value}' for key, value in settings.items())}"


def in_a_config(name: str, settings: dict[str, str]) -> str:
    entries = (f"{key} = {_as_toml(value)}" for key, value in {"name": name, **settings}.items())
    return f"{{ {', '.join(entries)} }}"


def _as_toml(value: str) -> str:
    if value.lower() in ("true", "false"):
        return value.lower()
    return value if re.fullmatch(r"-?\d[\d.e+-]*", value) else f'"{value}"'
