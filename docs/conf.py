"""The manual as a site: ./dev sphinx-build -W docs site"""

import shutil
from pathlib import Path

from ucbms_jax import __version__

# Sphinx reads only what is under this folder.
_HERE = Path(__file__).parent
shutil.rmtree(_HERE / "notebooks", ignore_errors=True)
(_HERE / "notebooks").mkdir()
for _notebook in (_HERE.parent / "notebooks").glob("*.ipynb"):
    _text = _notebook.read_text("utf-8").replace("](../docs/", "](../")
    (_HERE / "notebooks" / _notebook.name).write_text(_text, "utf-8")

project = "ucbms-jax"
release = __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path, html_css_files = ["static"], ["manual.css"]
smartquotes_action = "D"  # dashes only: curly quotes would turn s' into s’

myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs, and the tests run them

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # each docstring says what its arguments take
autodoc_preserve_defaults = True
napoleon_use_ivar, napoleon_attr_annotations = True, False
