"""What `--out` may replace, names that no file can have, and declarations that would never finish."""

import numpy as np
import pytest
from helpers import oscillator, write_csv

import odr_pyomo as odr
from odr_pyomo.cli import main
from odr_pyomo.declarations.specification import specify
from odr_pyomo.output.storage import folder


@pytest.fixture
def run(tmp_path):
    data = write_csv(tmp_path / "data.csv", oscillator(60))
    return lambda *more: main(["discover", str(data), "--degree", "1", "--solver", "embedded", "--quiet", *more])


@pytest.mark.parametrize("file", ["report.html", "states.csv"])
def test_a_file_of_the_users_is_not_replaced(run, tmp_path, capsys, file):
    (tmp_path / file).write_text("mine")
    assert run("--out", str(tmp_path)) == 2
    assert file in capsys.readouterr().err and (tmp_path / file).read_text() == "mine"


def test_force_moves_it_aside(run, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    assert run("--out", str(tmp_path), "--force") == 0
    assert (tmp_path / "earlier-1" / "report.html").read_text() == "mine"
    assert not (tmp_path / folder.WRITING).exists()


def test_the_files_of_an_interrupted_write_are_ours(tmp_path):
    for file in (folder.WRITING, folder.STATES):
        (tmp_path / file).touch()
    assert not folder.foreign(tmp_path)


@pytest.mark.parametrize("name", ["x" * 300, "new/" + "é" * 200, "a/" * 3000, "a\0b"], ids=len)
def test_names_that_no_file_can_have(run, tmp_path, name):
    assert run("--out", f"{tmp_path}/{name}") == 2
    for call in (odr.load, odr.discover):
        with pytest.raises(odr.InputError, match=r"too long|no file name"):
            call(f"{tmp_path}/{name}")


def test_a_power_of_a_conserved_sum_is_that_sum():
    plain, power = (specify([oscillator()], {"conserved": [c]}).system for c in ("x + y", "2*(x + y + 1)**100 - 1"))
    np.testing.assert_array_equal(power.relations.matrix, plain.relations.matrix)


@pytest.mark.parametrize("formula", ["x*(x + y + 1)**100", "(x + 1)**60*(y + 2)**60*(x - y)**60"])
def test_a_conserved_quantity_too_large_to_multiply_out(formula):
    with pytest.raises(odr.InputError, match="multiplied out"):
        specify([oscillator()], {"conserved": [formula]})
