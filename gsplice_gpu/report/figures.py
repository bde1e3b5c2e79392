"""Plots inside the page, drawn for a wide screen and for a phone; and plots as files."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from html import escape

Panel = Callable[..., object]
_WIDE, _NARROW = 9.5, 3.9  # inches


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        yield


def _image(panels: Sequence[Panel], width: float, across: int, height: float) -> str:
    from matplotlib.figure import Figure

    down = -(-len(panels) // across)
    drawn, image = Figure((width, height * down), layout="constrained"), io.BytesIO()
    for number, draw in enumerate(panels, 1):
        draw(ax=drawn.add_subplot(down, across, number))
    with _quietly():
        drawn.savefig(image, format="png", dpi=170)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def figure(panels: Sequence[Panel], caption: str, across: int = 1) -> str:
    wide, narrow = _image(panels, _WIDE, across, 3.2), _image(panels, _NARROW, 1, 2.7)
    return (
        f"<figure><picture><source media='(max-width: 640px)' srcset='{narrow}'>"
        f"<img src='{wide}' alt='{escape(caption)}'></picture>"
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def pdf(panels: Sequence[Panel], width: float, height: float) -> bytes:
    """A page for each panel, with text that can be edited."""
    from matplotlib import rc_context
    from matplotlib.backends.backend_pdf import PdfPages
    from matplotlib.figure import Figure

    file = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}), _quietly(), PdfPages(file) as pages:
        for draw in panels:
            draw(ax=(drawn := Figure((width, height), layout="constrained")).add_subplot())
            pages.savefig(drawn, dpi=400)
    return file.getvalue()
