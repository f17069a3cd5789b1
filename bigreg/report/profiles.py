"""A curve or an interaction in words, as the effects plot shows it."""

from __future__ import annotations

import numpy as np

from bigreg.design.regressors import Regressor
from bigreg.errors import printable
from bigreg.numerics.arrays import Floats
from bigreg.report.document import digits_to_tell
from bigreg.report.phrases import amount, named
from bigreg.scoring.profiles import Profile, Profiles

LEAST_TURN = 0.1
"""A bend that goes back by less than this share of the curve's whole rise is not told."""

MOST_TURNS = 3


def line_name(profile: Profile, line: int) -> str:
    """What sets one line apart: a value of the partner, or an outcome."""
    partner, value = profile.partner, profile.lines[line]
    if not partner:
        return str(value)
    shown = partner.labels[partner.levels.index(value)] if partner.levels else f"{value:,.12g}"
    return f"{partner.name} = {shown.replace('-', '−') if not partner.levels else shown}"


def in_words(profiles: Profiles, one: Regressor, only: int | None = None) -> str:
    """A sentence for each line, or for the two that differ most of over three, or for `only` one."""
    profile, response = profiles.of(one), named(profiles.predicted)
    lines = [j for j, values in enumerate(profile.values) if np.isfinite(values).sum() > 1]
    lines = [j for j in lines if only in (None, j)]
    if not lines:
        return "Its effect cannot be told apart from those of the other predictors."
    if len(lines) > 3:
        lines.sort(key=lambda j: np.diff(profile.values[j][np.isfinite(profile.values[j])]).sum())
        lines = [lines[0], lines[-1]]
    subject = f"{response}, less its average," if profiles.is_relative else f"the predicted {response}"
    sentences = []
    for line in lines:
        shape = (_levels if profile.of.levels else _curve)(profile, line)
        if profile.partner:
            sentences.append(f"With {printable(line_name(profile, line))}, {subject} {shape}.")
            subject = "it"
        elif len(profile.lines) > 1:
            sentences.append(f"The probability of {named(line_name(profile, line))} {shape}.")
        else:
            sentences.append(f"{subject[0].upper()}{subject[1:]} {shape}.")
    return " ".join(sentences)


def _levels(profile: Profile, line: int) -> str:
    values, labels = profile.values[line], profile.of.labels
    low, high = int(np.nanargmin(values)), int(np.nanargmax(values))
    if _is_level(values):
        return f"is {amount(values[low])} at every level"
    least, most = _told_apart(values[[low, high]])
    return f"goes from {least} for {named(labels[low])} to {most} for {named(labels[high])}"


def _curve(profile: Profile, line: int) -> str:
    known = np.isfinite(profile.values[line])
    x, values = profile.x[known], profile.values[line][known]
    if _is_level(values):
        return f"stays at {amount(values[0])}"
    marks = [0, *_turns(values), len(values) - 1]
    if len(marks) > MOST_TURNS + 2:
        least, most = _told_apart(np.array([values.min(), values.max()]))
        return f"goes up and down between {least} and {most}"
    heights, places = _told_apart(values[marks]), _told_apart(x[marks])
    places = [
        place.rstrip("0").rstrip(".") if "." in place and "e" not in place else place for place in places
    ]
    ways = ["rises" if rise > 0 else "falls" for rise in np.diff(values[marks])]
    first = f"{ways[0]} from {heights[0]}, where {named(profile.of.name)} is {places[0]},"
    leads, links = [first, *(f"then {way}" for way in ways[1:])], ["near"] * (len(ways) - 1) + ["at"]
    legs = map("{} to {} {} {}".format, leads, heights[1:], links, places[1:])
    return ", ".join(legs)


def _turns(values: Floats) -> list[int]:
    """The peaks and troughs that stand out."""
    least, turns, way, extreme = LEAST_TURN * np.ptp(values), [], 0.0, 0
    for j, value in enumerate(values):
        if not way and abs(value - values[0]) > least:
            way, extreme = np.sign(value - values[0]), j
        elif way * (value - values[extreme]) > 0:
            extreme = j
        elif way * (values[extreme] - value) > least:
            turns.append(extreme)
            way, extreme = -way, j
    return turns


def _is_level(values: Floats) -> bool:
    return bool(np.nanmax(values) - np.nanmin(values) <= 1e-12 * np.nanmax(np.abs(values)))


def _told_apart(values: Floats) -> list[str]:
    digits = max(3, digits_to_tell(values.min(), values.max()) - 1)
    return [amount(value, digits) for value in values]
