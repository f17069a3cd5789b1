"""Plots as small PNG images, for a web page to hold inside itself."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.typing import NDArray
from PIL import Image as Pixels
from PIL import ImageColor

from bigreg.report.plots import canvas

_DOTS_PER_INCH = 190


class Image(NamedTuple):
    """A plot as a PNG, with its title and a description for those who cannot see it."""

    title: str
    description: str
    data: str
    """The PNG file in Base64."""


def image_of(draw: Callable[[Axes], None], height: float = canvas.TILE[1]) -> Image:
    """Draw a plot as an image. Its title is left to the page, as a browser has more fonts than matplotlib."""
    figure = canvas.Picture((canvas.TILE[0], height - 0.2), _DOTS_PER_INCH, facecolor="white")
    paper = FigureCanvasAgg(figure)
    axes = canvas.styled(figure.add_axes((0.17, 0.17, 0.8, 0.8)))
    draw(axes)
    title = axes.get_title("left")
    axes.set_title("", loc="left")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        _fit_margins(axes)
        paper.draw()  # type: ignore[no-untyped-call]
    file = io.BytesIO()
    _paletted(np.asarray(paper.buffer_rgba())).save(file, "png")  # type: ignore[no-untyped-call]
    description = " against ".join(label for label in (axes.get_ylabel(), axes.get_xlabel()) if label)
    return Image(
        canvas.unescaped(title), canvas.unescaped(description), base64.b64encode(file.getvalue()).decode()
    )


def _paletted(pixels: NDArray[np.uint8]) -> Pixels.Image:
    """A third of the size. The two backgrounds keep their exact colours, which averaging would merge."""
    exact = [ImageColor.getrgb(colour) for colour in ("white", canvas.ZONE)]
    reduced = Pixels.fromarray(pixels).convert("RGB").quantize(128, Pixels.Quantize.FASTOCTREE)
    indices, palette = np.array(reduced), reduced.getpalette() or []
    for colour in exact:
        packed = np.array([*colour, 255], np.uint8).view(np.uint32)
        indices[pixels.view(np.uint32)[..., 0] == packed] = len(palette) // 3
        palette += colour
    image = Pixels.fromarray(indices)
    image.putpalette(palette)
    return image


def _fit_margins(axes: Axes) -> None:
    """One measurement of the labels, where a layout engine would take several."""
    inner, outer = axes.get_position(), axes.get_tightbbox(for_layout_only=True)
    assert outer is not None
    outer = outer.transformed(axes.figure.transFigure.inverted())
    left, bottom = max(inner.x0 - outer.x0 + 0.01, 0.16), inner.y0 - outer.y0 + 0.015
    right = max(outer.x1 - inner.x1 + 0.01, 0.03)
    axes.set_position((left, bottom, 1 - left - right, 0.975 - bottom))
