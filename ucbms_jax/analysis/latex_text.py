"""Any text as LaTeX that pdflatex takes with no packages, and how wide it will be."""

import re
import unicodedata

_LOWER_GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψω",
        """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
        tau upsilon phi chi psi omega""".split(),  # noqa: SIM905
        strict=True,
    )
)
_UPPER_GREEK = {
    name.capitalize(): g.upper() for g, name in _LOWER_GREEK.items() if g in "γδθλξπσφψω"
}
_MATHS = _LOWER_GREEK | {letter: name for name, letter in _UPPER_GREEK.items()}
_MATHS |= {"≥": "geq", "≤": "leq", "≈": "approx", "≠": "neq", "±": "pm", "×": "times", "·": "cdot"}
_MATHS |= {"∞": "infty", "→": "to", "√": "surd", "†": "dagger", "⊕": "oplus", "⊖": "ominus"}
_ESCAPES = {c: f"\\{c}" for c in "&%$#_{}"} | {c: f"$\\{name}$" for c, name in _MATHS.items()}
_ESCAPES |= {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's \\, a bare [ or * would be read as its argument
    "*": "{*}",
    "`": r"\`{}",
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
    "−": "$-$",
    "’": "'",
    "²": "$^2$",
    "³": "$^3$",
}
_ESCAPES |= {
    c: rf"\{name}{{}}"
    for c, name in zip("ßøØłŁæÆ", ["ss", "o", "O", "l", "L", "ae", "AE"], strict=True)
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_WIDTHS = dict.fromkeys(" ijlft.,:;'()[]!|-", 0.8) | dict.fromkeys("mwMW%@&#—→∞æÆ", 2.1)


def escaped(text: str, longest_word: float = float("inf")) -> str:
    """A character that pdflatex lacks becomes its code point. Longer words may break anywhere."""
    words = []
    for word in _printable(text).split(" "):
        joint = r"\allowbreak{}" if width(word) > longest_word else ""
        words.append(joint.join(_character(c) for c in word))
    return re.sub(r"-(?=-)", "-{}", " ".join(words))  # two would join into a dash


def width(text: str) -> float:
    """In digits' widths, on the generous side."""
    return sum(map(_character_width, _printable(text)))


def _character_width(character: str) -> float:
    if character in _WIDTHS:
        return _WIDTHS[character]
    if character.isdigit():
        return 1.0
    return 1.12 if character.islower() and character.isascii() else 1.65


def _printable(text: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(c if _character(c) else f"<U+{ord(c):04X}>" for c in text)


def _character(character: str) -> str:
    """Empty if there is no way to print it."""
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isascii():
        return character if character.isprintable() else ""
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{letter}}}"
    return ""
