"""Leads to the top-level `integrations` folder, when the package is imported from a clone.

An install has that folder itself in this place. A symbolic link would not survive Windows. The
stubs beside this file do the same for an editor.
"""

from pathlib import Path

__path__ = [str(Path(__file__).parents[2] / "integrations")]
