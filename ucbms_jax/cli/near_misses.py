"""Command lines that are almost right, and what was probably meant."""

import difflib
import os
import re
from collections.abc import Collection, Mapping, Sequence

from ucbms_jax import spelling

_STRAY = re.compile(r"([A-Za-z_][\w-]*)?=")


def for_stray_settings(words: Sequence[str], takes_one_value: Mapping[str, bool]) -> str | None:
    """The right spelling of a key=value that stands alone, as in `RMax m=100` or `steps=1e6`.

    `takes_one_value` has an entry for each of the command's flags.
    """
    free = [
        "" if takes_one_value.get(before) else word
        for before, word in zip(["", *words], words, strict=False)
    ]
    first = next((place for place, word in enumerate(free) if _is_stray(word)), None)
    if first is None:
        return None
    key, _, value = free[first].partition("=")
    if (flag := f"--{key.replace('_', '-')}") in takes_one_value:
        return f"for {free[first]} write {flag} {value}"

    start, end = first - 1, first + 1
    if not key and start > 0 and ":" not in free[start]:  # NAME key = value
        start -= 1
    while end < len(free) and (_is_stray(free[end]) or free[end - 1].endswith("=")):
        end += 1
    name, settings = spelling.meant(" ".join(free[max(start, 0) : end]))
    if start < 0 or not name or name.startswith("-") or not settings:
        return f"{free[first]} needs an agent or an MDP and a colon before it, as in RMax:m=100"
    return f"write {spelling.on_the_command_line(name, settings)}, with a colon and no spaces"


def _is_stray(word: str) -> bool:
    names = word, word.rpartition(":")[0]
    is_path = any("/" in n or spelling.looks_like_a_file(n) or os.path.exists(n) for n in names)
    return bool(_STRAY.match(word)) and not is_path


def for_unknown_flag(given: str, words: Sequence[str], flags: Collection[str]) -> list[str]:
    """Flags like it, after any agent or MDP among `words` that has it as a parameter."""
    flag, _, value = given.partition("=")
    nearest = [known for known in flags if known.startswith(flag)]
    nearest = nearest or difflib.get_close_matches(flag, flags, n=1)
    others = [word for word in words if word[:1].isalpha()]
    if not others:
        return nearest
    from ucbms_jax.catalogue import parameters_of  # it imports JAX

    key, later = flag[2:].replace("-", "_"), words[words.index(given) + 1 :]
    value = value or (later[0] if later and not later[0].startswith("--") else "true")
    owners = (spelling.meant(word) for word in others)
    return [
        spelling.on_the_command_line(name, settings | {key: value})
        for name, settings in owners
        if key in parameters_of(name)
    ] + nearest


def with_nearest_choice(message: str) -> str:
    """argparse's message, and for a mistyped command or study the nearest one."""
    if found := re.search(r"invalid choice: '(.*)' \(choose from (.*)\)", message):
        choices = re.findall(r"[\w-]+", found[2])
        for nearest in difflib.get_close_matches(found[1], choices, n=1):
            return f"{message}; did you mean {nearest}?"
    return message
