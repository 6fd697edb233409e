"""Cost against size."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.report import GROWTH, Results
from benchmarks.scenarios import BASELINE, BRIDGE, SCENARIOS

_PANELS = (("megabytes", "Peak memory (MB)", 400), ("start", "Start (s)", 30), ("cpu", "CPU (% of one core)", 50))
_LINES = (
    (BRIDGE, False, "bridge, serial", "o-", "#0b5cad"),
    (BRIDGE, True, "bridge, HART-IP", "s-", "#2a9d6f"),
    (BASELINE, False, "baseline, serial", "^--", "#c8551b"),
)


def plot(results: Results, file: Path) -> None:
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    for number, (key, title, target) in enumerate(_PANELS, 1):
        axes = figure.add_subplot(1, len(_PANELS), number, title=title, xlabel="devices", xscale="log", yscale="log")
        for subject, hart_ip, label, style, colour in _LINES:
            trials = [results.get((name, subject)) for name in GROWTH if SCENARIOS[name].hart_ip == hart_ip]
            found = [figures for figures in trials if figures]
            axes.plot([each["devices"] for each in found], [each[key] for each in found], style, c=colour, label=label)
        axes.plot([256], [target], "k_", markersize=16, markeredgewidth=2, label="target at 256 devices")
        axes.set_xticks([1, 16, 256, 2560], ["1", "16", "256", "2,560"])
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_minor_formatter(lambda value, _: f"{value:,g}" if f"{value:e}"[0] in "25" else "")
        axes.tick_params(axis="x", which="minor", bottom=False)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(file, dpi=110)
