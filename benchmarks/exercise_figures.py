"""The bias curves, and the marks of the real tests over a beat-by-time image, as HTML files."""

from pathlib import Path

import numpy as np
import plotly.graph_objects as go
from exercise_study import REAL_TESTS, analyse, ingested
from exercise_woody import OVERLAPS, bias_curves

TIMES_MS = np.arange(-400, -20, 4)
PQ_MS = -60


def write_bias_curves(folder: Path) -> None:
    for overlap in OVERLAPS:
        curves = bias_curves(overlap, "constant")
        figure = go.Figure([go.Scatter(y=curve, name=name) for name, curve in curves.items()])
        figure.update_layout(
            title=f"Simulated, {overlap} overlap", xaxis_title="Beat", yaxis_title="Bias, ms"
        )
        figure.write_html(folder / f"bias-{overlap}.html")


def write_beat_images(folder: Path, data: Path) -> None:
    for record in REAL_TESTS:
        with ingested(data / f"{record}.hea") as study:
            found = analyse(study)
            signal = study.sql("SELECT * FROM signal(1, ?) ORDER BY time_s", [found.lead])
        r_s = found.beats["r_s"].to_numpy()
        image = np.interp(r_s + TIMES_MS[:, None] / 1000, signal["time_s"], signal["mv"])
        image -= image[TIMES_MS == PQ_MS]
        low, high = np.percentile(image, [10, 97])
        figure = go.Figure(
            go.Heatmap(z=image, y=TIMES_MS, zmin=low, zmax=high, colorscale="gray", showscale=False)
        )
        marks = {
            "P centre": 1000 * (found.beats["p_centre_s"].to_numpy() - r_s),
            "T centre": 1000 * (found.beats["t_centre_s"].to_numpy() - r_s),
            "No PR": np.where(found.beats["pr_ms"].is_null(), PQ_MS, np.nan),
        }
        colours = ("#D55E00", "#56B4E9", "#F0E442")
        for (name, times_ms), colour in zip(marks.items(), colours, strict=True):
            marker = {"size": 3, "color": colour}
            figure.add_scatter(y=times_ms, name=name, mode="markers", marker=marker)
        figure.update_layout(
            title=record,
            xaxis_title="Beat",
            yaxis={"title": "ms from R", "range": TIMES_MS[[0, -1]]},
        )
        figure.write_html(folder / f"{Path(record).name}.html")
