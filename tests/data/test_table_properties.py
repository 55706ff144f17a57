"""Properties of the readers on generated tables."""

import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchbobw.data import read_table

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
WORDS = ["red", "dark blue", "a,b", "x;y", 'say "hi"', "grün", "two\nlines", None]


@st.composite
def frames(draw):
    rows = draw(st.integers(4, 25))

    def column(cells):
        return draw(st.lists(cells, min_size=rows - 2, max_size=rows - 2))

    return pd.DataFrame(
        {
            "size": [0.5, 2.25, *column(st.none() | st.floats(allow_nan=False, allow_infinity=False))],
            "count": [3, 3, *column(st.integers(-(10**6), 10**6))],
            "colour": ["red", "red", *column(st.sampled_from(WORDS))],
            "answer": ["yes", "no", *column(st.sampled_from(["yes", "no", "None"]))],
        }
    )


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table"


@seeded
@given(
    frame=frames(),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    blank=st.sampled_from(["", "?", "NA"]),
)
def test_any_dialect_gives_the_frame(path, frame, marks, encoding, ending, quoting, blank):
    dialect = {"sep": marks[0], "decimal": marks[1], "lineterminator": ending, "quoting": quoting}
    frame.to_csv(path, index=False, encoding=encoding, na_rep=blank, **dialect)
    data = read_table(path)
    np.testing.assert_array_equal(data.contexts, read_table(frame).contexts)
    assert [data.arm_names[k] for k in data.losses.argmin(1)] == list(frame["answer"])


@seeded
@given(frames())
def test_contexts_are_normalised_whatever_the_order_of_rows(frame):
    data = read_table(frame)
    assert np.square(data.contexts).sum(1).mean() == pytest.approx(1, abs=1e-5)
    assert (data.contexts[:, 0] == data.contexts[0, 0]).all()
    order = np.argsort(frame["answer"].to_numpy())
    by_label = read_table(frame.iloc[order])
    np.testing.assert_allclose(by_label.contexts, data.contexts[order], atol=1e-6)
    np.testing.assert_array_equal(by_label.losses, data.losses[order])


@seeded
@given(st.lists(st.tuples(*[st.sampled_from([0, 0, 1, -2.5, 1e-7])] * 3), max_size=15))
def test_sparse_formats_give_the_matrix(path, rows):
    matrix = np.array([(1, 2, 3), (4, 0, 5), *rows])
    labels = np.arange(len(matrix)) % 2
    expected = read_table((matrix, labels)).contexts
    entries = [[(j, value) for j, value in enumerate(row) if value] for row in matrix]
    libsvm, arff = [], ["@relation r", *(f"@attribute {name} real" for name in "abcy"), "@data"]
    for row, label in zip(entries, labels, strict=True):
        libsvm.append(" ".join([str(label), *(f"{j + 1}:{value}" for j, value in row)]))
        arff.append("{" + ",".join(f"{j} {value}" for j, value in [*row, (3, label)]) + "}")
    for lines in (libsvm, arff):
        path.write_text("\n".join(lines))
        np.testing.assert_array_equal(read_table(path).contexts, expected)


PIECES = [*',,,;\t \n\n\n"#:{}?.-', "1", "2", "a", "b", "1e999", "é", "2024-01-02", "1,2\n", "a,b\n"]


@settings(seeded, max_examples=400)
@given(
    start=st.sampled_from(["", "x,y\n", "1 1:2\n", "@attribute x real\n@attribute y {a}\n@data\n"]),
    body=st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode) | st.binary(),
    header=st.none() | st.booleans(),
)
def test_any_file_is_read_or_refused_in_one_line(path, start, body, header):
    path.write_bytes(start.encode() + body)
    try:
        data = read_table(path, header=header)
    except ValueError as error:
        assert type(error) is ValueError and "\n" not in str(error)
    else:
        assert np.isfinite(data.contexts).all() and len(data.contexts) == len(data.losses) == data.rows
