"""`as_function`."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pyarrow
import pytest
from support import SAVED, SMALL, assert_same_log_p

import standda_jax as sd

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def table(seed, count):
    """Skewed columns, a total, gaps and sites."""
    rng = np.random.default_rng(seed)
    site = rng.integers(4, size=count)
    rows = (rng.lognormal(size=(count, 3)) + site[:, None]).round(2)
    rows = np.column_stack([rows, rows[:, :2].sum(axis=1)])
    rows[::25, 3] *= 1.5
    rows[rng.random(rows.shape) < 0.05] = np.nan
    return pd.DataFrame(rows, columns=list("abcd")).assign(
        site=np.array(["n", "e", "s", "w"])[site]
    )


@pytest.fixture(scope="module")
def case():
    detector, new = sd.StandDA(**SMALL, by="site").fit(table(0, 400)), table(1, 120)
    new.loc[:5, "site"], new.loc[7, list("abcd")] = "new", np.nan
    codes = pd.Index(detector.categories_["site"]).get_indexer(new["site"])
    return (
        detector.as_function(),
        new[list("abcd")].to_numpy(),
        codes,
        detector.test_rows(new).to_frame(),
    )


def assert_matches(result, frame):
    assert_same_log_p(np.ravel(result.log_p_value), frame["log_p_value"])
    assert [sd.Status(x).name.lower() for x in np.ravel(result.status)] == frame["status"].tolist()


def test_it_matches_test_rows_eagerly_and_under_jit_and_vmap(case):
    function, rows, codes, frame = case
    assert_matches(function(rows, codes), frame)
    with jax.enable_x64(True):
        assert_matches(jax.jit(jax.vmap(function))(rows, codes), frame)


def test_columns_with_names_are_matched_by_them(case):
    function, rows, codes, frame = case
    backwards = pd.DataFrame(rows, columns=list("abcd")).iloc[:, ::-1]
    sites = np.array(["e", "n", "s", "w", "new"])[codes]
    assert_matches(function(backwards, codes), frame)
    assert_matches(function(pd.DataFrame(rows), pd.DataFrame(codes)), frame)
    assert_matches(function(backwards.assign(site=sites)), frame)
    assert_matches(function(pyarrow.table(backwards), pd.DataFrame({"site": codes})), frame)
    row = frame["log_p_value"].idxmin()
    for one in (backwards.loc[row], backwards.loc[row].to_dict()):
        assert function(one, codes[row]).log_p_value == pytest.approx(frame["log_p_value"][row])
    with pytest.raises(ValueError, match="no column 'a'"):
        function(backwards.rename(columns={"a": "z"}), codes)


def test_it_matches_on_rows_that_are_sharded_and_within_shard_map(case):
    (function, rows, codes, frame) = case
    mesh = jax.make_mesh((1,), ("rows",))
    split = jax.P("rows")
    with jax.enable_x64(True):
        arguments = jax.device_put((rows, codes), jax.NamedSharding(mesh, split))
        assert_matches(jax.jit(function)(*arguments), frame)
        assert_matches(
            jax.jit(jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split))(
                *arguments
            ),
            frame,
        )


def test_an_exported_one_runs_without_the_package(case, tmp_path):
    function, rows, codes, frame = case
    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(lambda *x: function(*x)._asdict()))(rows, codes)
    (tmp_path / "detector").write_bytes(exported.serialize())
    np.savez(tmp_path / "rows.npz", rows, codes)
    code = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
exported = jax.export.deserialize(bytearray(open("detector", "rb").read()))
found = exported.call(*np.load("rows.npz").values())
assert "standda_jax" not in sys.modules
np.save("found.npy", found["log_p_value"])"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_same_log_p(np.load(tmp_path / "found.npy"), frame["log_p_value"])


def test_two_tables_and_an_old_file_match_too():
    source, target, new = (
        table(seed, count).iloc[:, :3] for seed, count in enumerate((400, 30, 120))
    )
    old = sd.StandDA.load(SAVED / "trained-2.safetensors")
    for detector, rows in ((sd.StandDA(**SMALL).fit(source, target), new), (old, 2 * new.dropna())):
        assert_matches(
            detector.as_function()(rows.to_numpy()), detector.test_rows(rows.to_numpy()).to_frame()
        )


def test_wrong_arguments_are_refused_and_an_infinite_value_gets_a_status(case):
    function, rows, codes, _ = case
    for arguments, message in [
        ((rows,), "codes"),
        ((rows[:, :3], codes), "4 columns"),
        ((rows, 1.0 * codes), "integers"),
    ]:
        with pytest.raises(ValueError, match=message):
            function(*arguments)
    with pytest.raises(RuntimeError, match="float64"):
        jax.jit(function)(rows, codes)
    assert (function(rows + np.array([0, 0, np.inf, 0]), codes).status == sd.Status.NOT_FINITE)[
        ~np.isnan(rows[:, 2])
    ].all()
