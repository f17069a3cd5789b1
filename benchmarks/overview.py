"""Print the table of all the models, and draw its chart, from the results of their suites."""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.suites import OVERVIEW
from bigreg.report.plots import canvas


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.overview", description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / "data", help="of the data")
    parser.add_argument("--chart", type=Path, default=Path(__file__).parent.parent / "docs" / "benchmark.png")
    options = parser.parse_args()
    results = json.loads((options.folder / "results.json").read_text())
    print("| Model | Seconds | MB at 10M | MB at 100M | Quickest peer | On rows | Times as long | Digits |")
    print("|---" * 8 + "|")
    bars = []
    for model, (whole, tenfold, contest, rows) in OVERVIEW.items():
        ours, rival = results[whole]["bigreg"], results[contest]["bigreg"]
        peers = {
            k: v for k, v in results[contest].items() if not k.startswith(("bigreg", "baseline", "bare"))
        }
        name, best = min(peers.items(), key=lambda item: item[1]["seconds"])
        ratio, large = best["seconds"] / rival["seconds"], results[tenfold]["bigreg"]["megabytes"]
        digits = ours["digits"] or (best["digits"] and f"{best['digits']} shared")
        figures = f"{ours['seconds']:.1f} | {ours['megabytes']:,.0f} | {large:,.0f}"
        print(f"| {model} | {figures} | {name} | {rows} | {ratio:.1f} | {digits} |")
        bars.append((f"{model}, {rows} rows", name, rival, best))
    _chart(bars).savefig(options.chart, dpi=110)


def _chart(bars: list[tuple[str, str, dict, dict]]) -> Figure:
    figure = Figure((9, 1 + 0.5 * len(bars)), layout="constrained", facecolor="white")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, key, title in zip(
        panels, ("seconds", "megabytes"), ("Seconds", "Peak memory, MB"), strict=True
    ):
        canvas.entitle(canvas.styled(axes), title)
        for side, colour in enumerate((canvas.BLUE, "#b8c0c8")):
            values = [bar[2 + side][key] for bar in bars]
            drawn = axes.barh([j - 0.2 + 0.4 * side for j in range(len(bars))], values, 0.38, color=colour)
            shown = (f"{value:,.1f}" if key == "seconds" else f"{value:,.0f}" for value in values)
            names = (bar[1] if side else "bigreg" for bar in bars)
            axes.bar_label(drawn, [f"{a}  {b}" for a, b in zip(shown, names, strict=True)], padding=3, size=8)
        axes.margins(x=0.35, y=0.01)
    panels[0].set_yticks(range(len(bars)), [bar[0] for bar in bars])
    panels[0].invert_yaxis()
    return figure


main()
