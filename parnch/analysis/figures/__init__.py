"""Figures, drawn without a display. They need the `plot` extra, which no solver rank imports."""

from importlib.util import find_spec

from parnch.errors import ParnchError

if _missing := [name for name in ("matplotlib", "skimage", "PIL") if not find_spec(name)]:
    raise ParnchError(
        f"plotting needs the plot extra ({', '.join(_missing)} not found). Install it with "
        "`pip install matplotlib scikit-image pillow`, or `pip install '.[plot]'` in a checkout."
    )
