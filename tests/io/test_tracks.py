"""The table of a tracking program: a run for each track, and no state for its count of frames."""

from odr_pyomo.io.sources import gather


def read(tmp_path, header, rows):
    (path := tmp_path / "table.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return gather(path, {}, False, None).runs


def test_each_cell_is_a_run(tmp_path):
    rows = [(cell, k, k / 4, 0.3 * cell + k * k / 7) for cell in (1, 2, 3) for k in range(8)]
    assert [(run.name, list(run.names)) for run in read(tmp_path, "cell,frame,t,x", rows)] == [
        (n, ["x"]) for n in "123"
    ]


def test_a_count_of_cells_stays_a_state(tmp_path):
    (run,) = read(tmp_path, "t,cell,x", [(k, 1 + k // 4, k * k / 7) for k in range(16)])
    assert list(run.names) == ["cell", "x"]
