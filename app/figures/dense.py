"""Thousands of patients in one figure, drawn quickly and without WebGL."""

import numpy as np
import plotly.graph_objects as go

DENSE_POINTS = 2000
# A dash this share of the axis long is about as long as it is thick.
DASH_SHARE = 1 / 250


def lighten(figure: go.Figure) -> go.Figure:
    """Draw each large set of round markers as one path of dashes.

    A browser takes seconds over 10,000 elements. The markers stay, undrawn, for hovers and clicks.
    """
    patients = [trace for trace in figure.data if trace.customdata is not None]
    if sum(len(trace.x) for trace in patients) <= DENSE_POINTS:
        return figure
    limits = figure.layout.xaxis.range or np.concatenate([trace.x for trace in patients])
    half = np.ptp(limits) * DASH_SHARE / 2
    for trace in patients:
        if trace.marker.symbol in (None, "circle") and len(trace.x):
            dashes = zip(trace.x - half, trace.y, trace.x + half, strict=True)
            # Fixed decimals, as plotly reads no exponent in a path.
            figure.add_shape(
                type="path",
                path="".join("M{:.7f},{:.7f}H{:.7f}".format(*dash) for dash in dashes),
                line={"color": trace.marker.color, "width": 2.5},
                opacity=0.7,
                layer="below",
            )
            trace.marker.maxdisplayed = 1
    return figure
