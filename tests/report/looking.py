"""Reading back what a plot or a report shows."""

import html
import re
from itertools import pairwise

import numpy as np


def artist(axes, gid):
    (found,) = (child for child in axes.get_children() if child.get_gid() == gid)
    return found


def spots(axes, gid="points"):
    """The x and the y of each dot or ring."""
    return np.asarray(artist(axes, gid).get_offsets()).T


def labels(axes):
    """By row number, the place that its label points at."""
    return {
        int(text.get_text().replace(",", "")): text.xy for text in axes.texts if text.get_gid() == "label"
    }


def titled(figure, start):
    (found,) = (axes for axes in figure.axes if axes.get_title("left").startswith(start))
    return found


def cells(axes):
    """The edges across, the edges up, and the shade of each cell, indexed by x and then by y."""
    mesh = artist(axes, "density")
    corners = np.asarray(mesh.get_coordinates())
    return corners[0, :, 0], corners[:, 0, 1], mesh.get_array().filled(0).T


def findings(page):
    """Each finding of a report as plain text. That of a doubt starts with "Check"."""
    start, stop = (page.index(f'<h2 id="{name}"') for name in ("findings", "model"))
    items = re.findall(r"<li.*?</li>", page[start:stop], re.DOTALL)
    return [" ".join(html.unescape(re.sub(r"<.*?>", "", item)).split()) for item in items]


def in_order(text, *parts):
    return all(text.index(first) < text.index(later) for first, later in pairwise(parts))
