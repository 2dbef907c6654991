"""Clusters of patients, and how well they agree with a label."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal

import altair as alt
import numpy as np
import polars as pl

from pwavedb.analysis import references
from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.statistics import clustering
from pwavedb.analysis.statistics.training import TRAINING_CLASSES
from pwavedb.platform.errors import NoExerciseTestsError, PwavedbError, UsageError
from pwavedb.platform.statistics.devices import Kinds
from pwavedb.platform.statistics.figure import (
    GREY,
    INK,
    Figure,
    by_series,
    layer,
    legend,
    means_and_spreads,
    patient_points,
    scatter_axes,
    too_few_note,
)
from pwavedb.platform.statistics.grouping import as_groups
from pwavedb.platform.statistics.options import Option, Options, Pairs
from pwavedb.platform.statistics.result import Drawing, FurtherTable, Result
from pwavedb.platform.statistics.sample import Sample
from pwavedb.platform.statistics.statistic import Selection, Statistic
from pwavedb.platform.statistics.variables import Catalogue, Variable, find_features, find_level
from pwavedb.platform.wording import advice, counted, fixed, listed, some

SLOPES = {
    "corner": ("pr_recovery_slope", "rr_recovery_slope"),
    "60s": ("pr_slope_60s", "rr_slope_60s"),
}
PAPER_K = 2
UNCLASSIFIED = "unclassified"
THE_REST = "the rest"
LOW_TRAINED = TRAINING_CLASSES[0]
LEAST_PATIENTS = 4
METHODS = "Patients were clustered by k-means on standardised features."
STABILITY = "The stability of the clusters was measured by bootstrap."
SHAPES = ("circle", "diamond", "square", "triangle-up", "cross", "triangle-down", "triangle-left")


@dataclass(frozen=True, repr=False, kw_only=True)
class Clustering(Result):
    """`table` has a row for each patient; `display` and `summary` have one for each analysis.

    `drawn` are the features of the analysis that is drawn, and `values` those of all analyses.
    """

    summary: pl.DataFrame
    confusion: pl.DataFrame
    silhouettes: pl.DataFrame
    drawn: list[Variable]
    values: dict[Variable, Floats]
    labels: pl.Series

    def drawings(self) -> list[Drawing]:
        points = self.table.select("patient_id", "visit", "cluster", "uncertain", label=self.labels)
        title = "Clusters on " + ", ".join(variable.label for variable in self.drawn)
        placed = points["cluster"].is_not_null().to_numpy()
        values = {
            v: own[placed] for v, own in self.values.items() if not np.isnan(own[placed]).any()
        }
        draw = partial(cluster_figure, points.filter(placed), values, title)
        on_exercise = all(variable.topic == "exercise" for variable in self.values)
        return [Drawing("clusters", draw, patients="exercise" if on_exercise else "rest")]


@dataclass(frozen=True, kw_only=True)
class ClusterOptions(Options):
    """Cluster patients by k-means on standardised features.

    With no features: on the PR slope, the RR slope and both, as Cabasson and Meste did, in two
    clusters that are held against low trained and the rest.
    """

    command = "cluster"

    features: Annotated[
        Sequence[str],
        Option(
            "A feature (ed), one lead of it (ed_II), a topic (clinical) or a covariate.",
            flag="feature",
            control="Features",
            widget="numbers",
            empty="The PR slope, the RR slope, and both",
        ),
    ] = ()
    k: Annotated[
        int | None,
        Option(
            "The number of clusters; by default the silhouette's choice.",
            "N",
            control="Clusters",
            empty="Automatic",
        ),
    ] = None
    label: Annotated[
        str | None,
        Option(
            "Hold the clusters against this, such as training_class.",
            control="Compare with",
            widget="label",
        ),
    ] = None
    against_rest: Annotated[
        str | None,
        Option(
            "Merge every other level of the label.",
            "LEVEL",
            control="Merge labels",
            widget="merging",
            of="label",
        ),
    ] = None
    merge: Annotated[
        Pairs, Option("Rename a level of the label; equal names merge.", "OLD=NEW")
    ] = ()
    analysis: Annotated[
        Literal["PR slope", "RR slope", "both"],
        Option(
            "With no features: the analysis that is drawn, and fills the column cluster.",
            control="Analysis to draw",
            widget="without features",
        ),
    ] = "PR slope"
    slopes: Annotated[
        Literal["corner", "60s"],
        Option(
            "With no features: the paper's slopes up to the corner, or those over the first "
            "minute.",
            control="Slopes",
            widget="slopes",
        ),
    ] = "corner"
    seed: Annotated[int, Option("The random seed.", "N")] = 0
    show: Annotated[
        Literal["patients", "summary", "confusion", "silhouettes"], Option("Which table to print.")
    ] = "patients"

    def check(self) -> None:
        if self.k is not None and self.k < 2:
            raise UsageError(f"k is {self.k}, but must be 2 or more.")
        if not 0 <= self.seed < 2**32:
            raise UsageError(f"The seed must lie between 0 and {2**32 - 1}.")


@dataclass(frozen=True)
class _Clustered:
    """One analysis. `members` marks its patients, who have the rows of `points`."""

    name: str
    variables: list[Variable]
    members: Bools
    points: Floats
    found: clustering.Partition

    def column(self, values: Ints | Bools) -> pl.Series:
        """NULL for whoever has no part in it."""
        places = pl.Series(np.where(self.members, self.members.cumsum() - 1, -1))
        return pl.Series(values).gather(places.replace(-1, None))


def cluster(selection: Selection, options: ClusterOptions) -> Clustering:
    catalogue, notes, features = selection.catalogue, selection.notes, options.features
    k, seed, against_rest, merge = options.k, options.seed, options.against_rest, options.merge
    analyses = _analyses(catalogue, features, SLOPES[options.slopes], notes)
    used = list(dict.fromkeys(variable for own in analyses.values() for variable in own))
    labelling = selection.optional(options.label)
    if paper_labels := not features and not labelling:
        labelling = [variable for variable in catalogue.variables if variable.inputs]
    if (merge or against_rest is not None) and not labelling:
        raise PwavedbError("There are no labels to merge." + advice(" Name them with {label}."))
    k = k if k is not None or features else PAPER_K
    sample = selection.sample(labelling, used)
    members = _complete_cases(sample, analyses, notes)
    anywhere = np.any(list(members.values()), axis=0)
    sample = sample.keep(anywhere)
    done = [_cluster(sample, n, analyses[n], own[anywhere], k, seed) for n, own in members.items()]
    done = [_within_like_recordings(selection, sample, each, k, seed) for each in done]
    drawn = next((each for each in done if each.name == options.analysis), done[0])
    table = sample.patients.select(
        "patient_id", "visit", cluster=drawn.column(drawn.found.clusters + 1)
    )
    for each in [] if features else done:
        name = "cluster_" + each.name.lower().replace(" ", "_")
        table = table.with_columns(each.column(each.found.clusters + 1).alias(name))
    uncertain = _uncertain(selection, sample.patients.filter(drawn.members), drawn)
    if uncertain.any():
        notes.append(
            f"Too uncertain to place: {counted(int(uncertain.sum()))} whose 95 % interval of a "
            "slope reaches into another cluster. The column uncertain marks them."
        )
    levels: tuple[str, ...] = ()
    codes = np.full(len(sample), np.nan)
    labels = pl.Series([""] * len(sample))
    if labelling:
        grouped, codes = as_groups(labelling[0], sample.values[labelling[0]], (), notes)
        table = table.with_columns(label=label_texts(grouped, codes))
        labels = table["label"].fill_null("no label")
        if not grouped.levels:
            notes.append(f"No patient here has a {grouped.called}. {grouped.definition}".strip())
        as_in_the_paper = paper_labels and against_rest is None and not merge
        if as_in_the_paper and LOW_TRAINED in grouped.stored_levels:
            against_rest = LOW_TRAINED
        merged, codes = merged_labels(grouped, codes, merge, against_rest)
        if merged != grouped:
            table = table.with_columns(merged_label=label_texts(merged, codes))
        levels = merged.levels
    values = {variable: sample.on_a_line(variable)[0] for variable in used}
    taken = {*table.columns, "uncertain", "note"}
    table = table.with_columns(
        pl.Series(f"{v.source}:{v.name}" if v.name in taken else v.name, own, nan_to_null=True)
        for v, own in values.items()
    ).with_columns(uncertain=drawn.column(uncertain))
    summary, confusion = _against_labels(done, levels, codes)
    silhouettes = pl.DataFrame(
        [(e.name, n, s, n == e.found.k) for e in done for n, s in e.found.silhouettes.items()],
        {"analysis": str, "k": int, "silhouette": float, "chosen": bool},
        orient="row",
    )
    notes += _reading_notes(summary, levels, k, seed)
    full = {
        "patients": table,
        "summary": summary,
        "confusion": confusion,
        "silhouettes": silhouettes,
    }
    full = {name: selection.marked(own) for name, own in full.items()}
    scores = silhouettes.select(
        Analysis="analysis", Clusters="k", Silhouette=pl.col("silhouette").round(3)
    )
    further = [
        FurtherTable(
            "confusion", "Clusters against labels", full["confusion"], confusion_display(confusion)
        ),
        FurtherTable("patient-clusters", "Each patient's cluster", full["patients"], table, True),
        FurtherTable("silhouettes", "The silhouette of each k", full["silhouettes"], scores, True),
    ]
    return Clustering(
        title="Clusters",
        table=table,
        display=summary_display(summary),
        further=[each for each in further if each.table.height],
        listing=full[options.show],
        unrounded=full["summary"],
        variables=used,
        methods=[METHODS, STABILITY] if summary["stability"].count() else [METHODS],
        references=[] if features else [references.PR_PAPER],
        summary=full["summary"],
        confusion=full["confusion"],
        silhouettes=full["silhouettes"],
        values=values,
        drawn=drawn.variables,
        labels=labels,
    )


def _analyses(
    catalogue: Catalogue, features: Sequence[str], slopes: tuple[str, str], notes: list[str]
) -> dict[str, list[Variable]]:
    if features:
        chosen = find_features(catalogue, features, notes)
        for variable in chosen:
            if variable.kind == "category":
                raise PwavedbError(f"{variable.name} has categories, and k-means needs numbers.")
        labelled = any(variable.labelled for variable in chosen)
        return {some([v.called for v in chosen]) if labelled else ", ".join(features): chosen}
    measured = {variable.feature for variable in catalogue.variables}
    if measured.isdisjoint(slopes):
        raise NoExerciseTestsError(
            "No patient has the PR and RR slopes of recovery, which come from analysed recordings "
            "with the protocol exercise." + advice(" Name other features with {feature}.")
        )
    for slope in set(slopes) - measured:
        notes.append(f"No patient has a value of {slope}, so its analyses are left out.")
    analyses = {"PR slope": slopes[:1], "RR slope": slopes[1:], "both": slopes}
    return {
        name: find_features(catalogue, own, notes)
        for name, own in analyses.items()
        if measured.issuperset(own)
    }


def _uncertain(selection: Selection, patients: pl.DataFrame, analysis: _Clustered) -> Bools:
    """Whose 95 % interval of a slope reaches nearer to another cluster's centre than to its own."""
    stored = selection.database.query(
        "SELECT patient_id, visit, feature, median(standard_error) AS error "
        "FROM exercise_slopes JOIN recordings USING (recording_id) GROUP BY ALL"
    )
    errors = [
        patients.join(
            stored.filter(feature=v.feature), ["patient_id", "visit"], "left", maintain_order="left"
        )["error"].fill_null(0)
        for v in analysis.variables
    ]
    return clustering.near_a_boundary(
        analysis.points, np.column_stack(errors), analysis.found.clusters
    )


def _complete_cases(
    sample: Sample, analyses: dict[str, list[Variable]], notes: list[str]
) -> dict[str, Bools]:
    """The patients of each analysis that has enough. Each needs only its own features."""
    members, refusals = {}, []
    for name, variables in analyses.items():
        missing = np.isnan([sample.values[variable] for variable in variables])
        complete, which = ~missing.any(axis=0), f" of {name!r}" if len(analyses) > 1 else ""
        lacking = listed([v.called for v, x in zip(variables, missing, strict=True) if x.any()])
        if complete.sum() < LEAST_PATIENTS:
            refusals.append(
                f"The clustering{which} needs {LEAST_PATIENTS} patients with every feature, "
                f"and has {complete.sum()}."
                + (f" Values are missing in {lacking}." if lacking else "")
            )
            continue
        members[name] = np.asarray(complete)
        if lacking:
            notes.append(f"Left out{which}: {counted(int((~complete).sum()))} missing {lacking}.")
    if not members:
        raise PwavedbError(refusals[0])
    notes += refusals
    return members


def _cluster(
    sample: Sample, name: str, variables: list[Variable], members: Bools, k: int | None, seed: int
) -> _Clustered:
    points = np.column_stack([sample.keep(members).on_a_line(v)[0] for v in variables])
    for variable, spread in zip(variables, np.ptp(points, axis=0), strict=True):
        if spread == 0:
            raise PwavedbError(f"{variable.name} is the same in every patient: leave it out.")
    largest = min(len(points) - 1, clustering.distinct_rows(points))
    if k is not None and not 2 <= k <= largest:
        raise PwavedbError(
            f"k is {k}, but {counted(len(points))} with these values allow 2 to {largest}."
        )
    return _Clustered(name, variables, members, points, clustering.partition(points, k, seed))


def _within_like_recordings(
    selection: Selection, sample: Sample, done: _Clustered, k: int | None, seed: int
) -> _Clustered:
    """If the clusters could be those of the devices, cluster the commonest kind alone."""
    own = sample.keep(done.members)
    kinds = selection.kinds_in_groups(own, done.variables, done.found.clusters, "The clusters")
    if not kinds:
        return done
    alike = Kinds([*{p.variable: p for each in kinds.values() for p in each.properties}.values()])
    commonest, members = int(np.bincount(alike.codes).argmax()), done.members.copy()
    members[done.members] = alike.codes == commonest
    selection.notes.append(
        f"Left out of the clusters: {counted(len(own) - int(members.sum()))} whose {alike.names} "
        f"is not {alike.label(commonest)}."
    )
    if members.sum() < LEAST_PATIENTS:
        raise PwavedbError(
            f"{selection.cautions[-1]} No {LEAST_PATIENTS} patients have like recordings."
        )
    return _cluster(sample, done.name, done.variables, members, k, seed)


def _reading_notes(
    summary: pl.DataFrame, levels: tuple[str, ...], k: int | None, seed: int
) -> list[str]:
    choice = "the k of the best mean silhouette" if k is None else f"k = {k}"
    notes = [
        f"k-means on standardised features, with {choice} and seed {seed}. Clusters are numbered "
        "by their mean in the first feature.",
    ]
    if summary["stability"].count():
        notes.append(
            "Stability is the mean Jaccard similarity of the clusters to their best matches in "
            "bootstrap resamples: 1 is perfect."
        )
    if summary["stability"].has_nulls():
        notes.append(
            f"There is no stability from under {clustering.STABILITY_FROM_PATIENTS} patients or "
            f"with a cluster of under {clustering.STABILITY_FROM_CLUSTER}, and no silhouette from "
            f"under {clustering.SILHOUETTE_FROM_PATIENTS} patients: any clusters would seem good."
        )
    if levels:
        notes.append(
            f"Misclassification is under the best one-to-one matching of clusters to the labels "
            f"{listed(levels)}. Patients with no label are clustered but not counted in it."
        )
    if levels and (summary["k"] != len(levels)).any():
        notes.append(
            f"There are {len(levels)} labels and another number of clusters, so some patients "
            "cannot be matched." + advice(" See {k} and {against_rest}.")
        )
    return notes


def label_texts(variable: Variable, codes: Floats) -> pl.Series:
    texts = pl.Series(variable.levels, dtype=pl.String).gather(
        pl.Series(codes, nan_to_null=True).cast(pl.Int64)
    )
    return texts.fill_null(UNCLASSIFIED) if variable.inputs else texts


def merged_labels(
    variable: Variable, codes: Floats, merge: Pairs, against_rest: str | None
) -> tuple[Variable, Floats]:
    names = list(variable.levels)
    known = {level.casefold() for level in (*variable.levels, *variable.stored_levels)}
    for text in merge:
        signs = [place for place, sign in enumerate(text[:-1]) if sign == "="]
        if not signs:
            raise PwavedbError(f"The merge {text!r} needs the form OLD=NEW.")
        sign = max((place for place in signs if text[:place].casefold() in known), default=signs[0])
        names[find_level(variable, text[:sign])] = text[sign + 1 :]
    if against_rest is not None:
        levels = tuple(dict.fromkeys(names))
        kept = levels[find_level(replace(variable, levels=levels), against_rest)]
        names = [name if name == kept else THE_REST for name in names]
    levels = tuple(dict.fromkeys(names))
    new_codes = np.array([*(levels.index(name) for name in names), np.nan])
    return replace(variable, levels=levels), new_codes[np.nan_to_num(codes, nan=-1).astype(int)]


def _against_labels(
    analyses: list[_Clustered], levels: tuple[str, ...], label_codes: Floats
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return a row for each analysis, and one for each cell of its confusion table."""
    rows, cells = [], []
    for analysis in analyses:
        name, found = analysis.name, analysis.found
        codes, stable = label_codes[analysis.members], found.stabilities
        labelled = ~np.isnan(codes)
        row: dict[str, Any] = {
            "analysis": name,
            "features": ", ".join(variable.called for variable in analysis.variables),
            "n": len(codes),
            "k": found.k,
            "sizes": ", ".join(map(str, np.bincount(found.clusters))),
            "silhouette": found.silhouettes[found.k],
            "k_by_silhouette": found.best_k,
            "stability": None if stable is None else float(stable.mean()),
            "lowest_stability": None if stable is None else float(stable.min()),
        }
        if levels:
            counts = clustering.confusion(
                found.clusters[labelled], codes[labelled].astype(int), found.k, len(levels)
            )
            matching = clustering.best_matching(counts)
            wrong = int(counts.sum() - sum(counts[pair] for pair in matching.items()))
            row |= {"labelled": int(counts.sum()), "misclassified": wrong}
            row["misclassification"] = wrong / row["labelled"] if row["labelled"] else None
            cells += [
                (name, number + 1, levels[code], int(count), matching.get(number) == code)
                for (number, code), count in np.ndenumerate(counts)
            ]
        rows.append(row)
    schema = {"analysis": str, "cluster": int, "label": str, "patients": int, "matched": bool}
    scores = dict.fromkeys(("silhouette", "stability", "lowest_stability"), pl.Float64())
    summary = pl.DataFrame(rows, schema_overrides=scores).cast({"k_by_silhouette": pl.Int64})
    return summary, pl.DataFrame(cells, schema, orient="row")


def summary_display(summary: pl.DataFrame) -> pl.DataFrame:
    rows = []
    for row in summary.iter_rows(named=True):
        shown = {
            "Analysis": row["analysis"],
            "n": str(row["n"]),
            "k": str(row["k"]),
            "Cluster sizes": row["sizes"],
            "Silhouette": fixed(row["silhouette"]),
            "k by silhouette": fixed(row["k_by_silhouette"], 0),
            "Stability (lowest)": fixed(row["stability"]),
        }
        if row["stability"] is not None:
            shown["Stability (lowest)"] += f" ({fixed(row['lowest_stability'])})"
        if "labelled" in row:
            rate = fixed(row["misclassification"] and 100 * row["misclassification"], 1)
            shown["Misclassified"] = f"{row['misclassified']} of {row['labelled']} ({rate} %)"
        rows.append(shown)
    return pl.DataFrame(rows)


def confusion_display(confusion: pl.DataFrame) -> pl.DataFrame:
    """Return the confusion tables with a row for each cluster and a column for each label."""
    rows = []
    for (name, number), cells in confusion.group_by("analysis", "cluster", maintain_order=True):
        counts = {
            f"Label: {label}": str(n) for label, n in cells.select("label", "patients").rows()
        }
        matched = "".join(cells.filter("matched")["label"]) or "none"
        rows.append({"Analysis": name, "Cluster": str(number), **counts, "Matched to": matched})
    return pl.DataFrame(rows)


def cluster_figure(points: pl.DataFrame, values: dict[Variable, Floats], title: str) -> Figure:
    """Scatter the first two features: the colour is the cluster, and the shape is the label."""
    variables = list(values)[:2]
    x, *y = (values[variable] for variable in variables)
    labels = points["label"].unique().sort().to_list()
    points = points.with_columns(
        x=x,
        y=y[0] if y else 0.0,
        series=pl.col("cluster") - 1,
        shape=pl.col("label").cast(pl.Enum(labels)).to_physical(),
    )
    spread = points if y else points.with_columns(y=np.random.default_rng(0).uniform(-1, 1, len(x)))
    count = int(points["cluster"].to_numpy().max())
    shade = by_series(count, legend(f"Cluster {n + 1}" for n in range(count)))
    shapes = [SHAPES[place % len(SHAPES)] for place in range(len(labels))]
    shape = alt.Shape(
        "shape:N",
        scale={"domain": list(range(len(labels))), "range": shapes},
        legend=legend(labels) | {"symbolFillColor": GREY} if any(labels) else None,
    )
    each = [patient_points(spread, shade, shape, valued=bool(y))]
    if (doubted := spread.filter("uncertain")).height:
        ring = alt.Stroke("ring:N", title=None, scale={"range": [INK]})
        rings = layer(doubted.select("x", "y", ring=pl.lit("Too uncertain to place")))
        each.insert(0, rings.mark_point(size=260, strokeWidth=1).encode(ring))
    across, up = scatter_axes(variables[0].label_with_unit, variables[-1].label_with_unit)
    return Figure(
        title,
        across,
        up if y else up.axis(None),
        [],
        notes=[f"The first 2 of {len(values)} features"] if len(values) > 2 else [],
        each_patient=each,
        in_their_place=means_and_spreads(points, pl.col("series"), shade),
        note_in_their_place=f"Each cluster's mean and SD. {too_few_note(points)}",
        width=460,
    )


STATISTIC = Statistic(
    ClusterOptions,
    cluster,
    figures=("clusters",),
    tables=("confusion", "patient-clusters", "silhouettes"),
)
