"""Parameters that were written in some other way than NAME:key=value,key=value."""

import re

_FILE_SUFFIX = re.compile(r"\.(csv|tsv|tab|txt|dat|gz|npz|mat|toml|nc)$", re.IGNORECASE)
_SETTING = re.compile(r"([A-Za-z_][\w-]*)\s*[=:]\s*([^\s,;:=()\[\]{}]+)")


def looks_like_a_file(word: str) -> bool:
    return bool(_FILE_SUFFIX.search(word))


def meant(text: str) -> tuple[str, dict[str, str]]:
    """The name and the settings in such as "RMax m=100" or "RMax(m=100)"."""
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
