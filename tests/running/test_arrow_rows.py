import duckdb
import numpy as np
import polars as pl

from pwavedb.platform.running.arrow_rows import as_arrow


def through_duckdb(table):
    arrow = as_arrow(table)
    arrow.validate(full=True)
    with duckdb.connect() as connection:
        return [
            list(column) for column in zip(*connection.from_arrow(arrow).fetchall(), strict=True)
        ]


def test_every_kind_of_column_arrives_with_null_for_what_is_missing():
    table = {
        "double": np.array([0.1, np.nan, -np.inf] * 3),
        "float": np.array([0.5, 9, np.inf, 9, 2, 9] * 3, np.float32)[::2],
        "integer": np.array([1, -2, 2**40] * 3),
        "flag": np.array([True, False, True] * 3),
        "text": np.array([None, "", "µV 'x'"] * 3, object),
        "fixed": np.array(["ok", "no_p_wave", "ok"] * 3),
        "unset": np.full(9, None, object),
        "list": np.array([[1, 2, 3] * 3, [4, np.nan, 6] * 3], np.float32).T,
    }
    expected = [
        [0.1, None, None],
        [0.5, None, 2],
        [1, -2, 2**40],
        [True, False, True],
        [None, "", "µV 'x'"],
        ["ok", "no_p_wave", "ok"],
        [None, None, None],
        [[1, 4], [2, None], [3, 6]],
    ]
    assert through_duckdb(table) == [column * 3 for column in expected]


def test_runs_of_equal_text_keep_their_lengths():
    cells = ["a", "a", "a", None, None, "b", "a", "", "", None, "b", "b"]
    assert through_duckdb({"text": np.array(cells, object)}) == [cells]


def test_a_frame_too_has_null_for_what_is_not_finite():
    frame = pl.DataFrame({"value": [1.5, np.nan, np.inf, None], "name": ["a", None, "b", "c"]})
    assert through_duckdb(frame) == [[1.5, None, None, None], ["a", None, "b", "c"]]


def test_a_table_without_rows_keeps_its_columns():
    table = {"text": np.empty(0, object), "list": np.empty((0, 5)), "value": np.empty(0)}
    assert as_arrow(table).to_pydict() == {"text": [], "list": [], "value": []}
