"""Draw the manual's MDPs from their tables, and its diagram. It needs Graphviz's `dot`."""

import subprocess
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from ucbms_jax import MDP, mdps
from ucbms_jax._util.numerals import numeral
from ucbms_jax.plots.style import COLOURS

HERE = Path(__file__).parent
SHOWN = [
    mdps.bandit(),
    mdps.hard(),
    mdps.safe_or_risky(),
    mdps.trapdoor(),
    mdps.rare_trap(),
    mdps.river_swim(),
    mdps.six_arms(),
    mdps.garnet(states=3, branching=2),
    mdps.n_chain(states=3),
    mdps.combination_lock(length=3),
    mdps.deep_sea(size=2),
    mdps.gridworld(rows=2, columns=2, slip=0),
]
STATE_NAMES = {"hard": ["delay", "bandit", "good", "bad"], "safe_or_risky": ["choice", "⊕", "⊖"]}
ROOMY = "garnet", "n_chain", "six_arms", "deep_sea"  # or their labels would touch
GREY = "#555555"


def arrows(mdp: MDP) -> Iterator[str]:
    """An edge for each (s, s'), labelled with each action that can make that transition."""
    actions_of = defaultdict(lambda: defaultdict(list))
    for state, action, following, probability, reward in zip(*mdp.transitions(), strict=True):
        actions_of[state, following][probability, reward].append(action)
    digits = 6 if mdp.name in ("bandit", "rare_trap") else 3
    for (state, following), outcomes in actions_of.items():
        lines = []
        for (probability, reward), actions in outcomes.items():
            text = "any" if len(actions) == mdp.num_actions else " ".join(f"a{a}" for a in actions)
            text += f": {numeral(probability, 3)}" if probability < 1 else ""
            text += f", r = {numeral(reward, digits)}" if reward else ""
            colour = COLOURS[actions[0]] if len(actions) == 1 else GREY
            lines.append(f'<font color="{colour}"> {text} </font>')
        colour = colour if len(lines) == 1 else GREY
        is_hub = mdp.name == "six_arms" and state == following == 0
        ends = "0:w -> 0:w" if is_hub else f"{state} -> {following}"
        yield f'{ends} [label=<{"<br/>".join(lines)}> color="{colour}"]'


def source(mdp: MDP) -> str:
    lines = [
        f"graph [rankdir=LR nodesep=0.3 ranksep={0.9 if mdp.name in ROOMY else 0.3}]",
        'node [shape=circle fontname="DejaVu Sans" fontsize=11 margin=0.02]',
        'edge [fontname="DejaVu Sans" fontsize=10 arrowsize=0.7]',
    ]
    for state, probability in enumerate(mdp.start):
        label = f"{state}\\n{STATE_NAMES[mdp.name][state]}" if mdp.name in STATE_NAMES else state
        lines.append(f'{state} [label="{label}" peripheries={2 if probability else 1}]')
    if mdp.name == "deep_sea":
        lines.append("{ rank=same; 2; 3 } 2 -> 1 [style=invis]")
    return "\n".join(["digraph {", *lines, *arrows(mdp), "}"])


def draw(text: str, path: Path) -> None:
    command = ["dot", "-Tpng", "-Gdpi=96", "-Gpad=0.1", "-o", str(path)]
    subprocess.run(command, input=text.encode(), check=True)


if __name__ == "__main__":
    for mdp in SHOWN:
        draw(source(mdp), HERE / "mdps" / f"{mdp.name}.png")
    draw((HERE / "architecture.dot").read_text("utf-8"), HERE / "architecture.png")
