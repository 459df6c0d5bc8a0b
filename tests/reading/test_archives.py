"""GEO, MAGE-TAB, R data files, matrices and long tables."""

import gzip
import shutil
import subprocess
import tarfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import scanner_files as made
from reading.scanner_files import IDS, G, R

import pymarray as pm
from pymarray import PymarrayError, PymarrayWarning

M = np.log2(R / G)


@pytest.mark.parametrize(("gap", "description"), [(0, "a mouse"), (5, "a mouse"), (1, "a\rmouse")])
def test_series_matrix(read, gap, description):
    adata = read(made.series_matrix(gap, description))
    assert_allclose(adata.X, [M, -M])
    assert adata.obs.equals(read(made.series_matrix()).obs)


def test_geo_attributes_go_by_key_and_channels_by_label(read):
    obs = read(made.series_matrix()).obs
    assert (list(obs["Cy3"]), list(obs["Cy5"])) == (["wt", "ko"], ["ko", "wt"])
    assert (obs.loc["GSM1", "sex_Cy3"], obs.loc["GSM2", "sex_Cy5"]) == ("M", "F")
    assert_array_equal(obs["age_Cy3"], [3, np.nan])


def test_geo_ratios_become_log2_of_cy5_over_cy3(read):
    adata = read(made.series_matrix(processing="log10 of ch2/ch1"))
    assert_allclose(adata.X, np.log2(10) * np.array([M, M]))
    assert_allclose(adata.layers["deposited"], [M, -M])
    with pytest.warns(PymarrayWarning, match="which dye is on top"):
        assert_allclose(read(made.series_matrix(processing="lowess")).X, [M, -M])


def test_soft(read):
    adata = read(made.soft(second=range(7, -1, -1)))
    assert_array_equal(adata.layers["R"], [R, G])
    assert list(adata.obs["Cy5"]) == ["ko", "wt"]
    assert list(adata.var["name"]) == made.NAMES
    with pytest.warns(PymarrayWarning, match="GSM2 lacks id 'h8'"):
        adata = read(made.soft(raw=False, second=range(7)))
    assert_allclose(adata.X, [M, [*-M[:7], np.nan]])


def test_soft_with_two_platforms(read):
    text = made.soft().replace(
        "GSM2\n!Sample_platform_id = GPL1", "GSM2\n!Sample_platform_id = GPL2"
    )
    with pytest.raises(PymarrayError, match="'GPL1', 'GPL2'"):
        read(text)
    assert list(read(text, samples=pd.DataFrame({"gsm": ["GSM2"]})).obs_names) == ["GSM2"]


def test_raw_tar_described_by_its_series_matrix(save, tmp_path):
    members = {"GSM1_x.spot": made.spot(), "GSM2_y.spot": made.spot(), "GPL1.gal": made.gal()}
    with tarfile.open(tmp_path / "GSE1_RAW.tar", "w") as archive:
        for name, text in members.items():
            archive.add(save(gzip.compress(text.encode()), f"raw/{name}.gz"), f"{name}.gz")
    adata = pm.read(tmp_path / "GSE1_RAW.tar", samples=save(made.series_matrix()))
    assert list(adata.obs["Cy5"]) == ["ko", "wt"]
    assert list(adata.var["id"]) == IDS
    with tarfile.open(tmp_path / "GSE1_RAW.tar") as archive:
        between_members = archive.getmembers()[1].offset
    with pytest.raises(PymarrayError, match="cut off"):
        pm.read(save((tmp_path / "GSE1_RAW.tar").read_bytes()[:between_members], "cut.tar"))


def test_sdrf_with_files_in_a_zip(save, tmp_path):
    save(made.genepix(), "raw/a.gpr")
    save(made.genepix(G, R), "raw/b.gpr")
    path = save(made.sdrf(), "E-1/E-1.sdrf.txt")
    save("Investigation Title\tMice\nSDRF File\tE-1.sdrf.txt\n", "E-1/E-1.idf.txt")
    shutil.make_archive(tmp_path / "E-1" / "E-1.raw.1", "zip", tmp_path / "raw")
    for source in path, path.parent:
        adata = pm.read(source)
        assert list(adata.obs_names) == ["h1", "h2"]
        assert list(adata.obs["Cy5"]) == ["ko", "wt"]
        assert_array_equal(adata.layers["R"], [R, G])


def test_sdrf_with_a_data_matrix(save):
    body = made.rows({"Reporter REF": IDS, "GenePix:F635 Mean": R, "GenePix:F532 Mean": G})
    for name in "h1", "h2":
        save(f"Hybridization REF\t{name}\t{name}\n{body}", f"{name}.txt")
    adata = pm.read(save(made.sdrf("Array Data Matrix File", ("h1.txt", "h2.txt"))))
    assert_allclose(adata.X, [M, M])


@pytest.mark.parametrize(
    ("values", "scale", "logs"),
    [
        ([-2, 3, 14], None, [-2, 3, 14]),
        ([20, 512, 30000], None, np.log2([20, 512, 30000])),
        ([2, 4, 16], "linear", [1, 2, 4]),
        ([20, 40, 60], "log2", [20, 40, 60]),
    ],
)
def test_the_scale_is_guessed_aloud_unless_declared(read, tmp_path, values, scale, logs):
    adata = read("gene,s1\n" + "".join(f"g{v},{v}\n" for v in values), scale=scale)
    assert_allclose(adata.X[0], logs)
    guessed = any("taken to be on the" in n for n in adata.uns["pymarray"]["source"]["notes"])
    assert guessed == (scale is None)
    adata.write_h5ad(tmp_path / "again.h5ad")
    assert_allclose(pm.read(tmp_path / "again.h5ad").X[0], logs)


def test_sample_sheets_are_matched_by_name(read, save):
    sheet = save("Group,Sample\nko,S2 \nwt,s1\n", "samples.csv")
    assert list(read(made.matrix(), samples=sheet).obs["group"]) == ["wt", "ko"]
    for text, message in [
        ("group\nko\nwt\n", "never paired by their order"),
        ("sample\ns1\ns3\n", "lists 's3'"),
        ("sample\ns1\ns1\n", "twice"),
    ]:
        with pytest.raises(PymarrayError, match=message):
            read(made.matrix(), samples=save(text, "samples.csv"))
    with pytest.warns(PymarrayWarning, match="Left out.*'s1'"):
        adata = read(made.matrix(), samples=pd.DataFrame({"group": ["ko"]}, index=["s2"]))
    assert_array_equal(adata.layers["E"], [G])


def test_matrix_with_arrays_in_rows(read):
    adata = read("sample,group,g1,g2\ns1,wt,1.5,2\ns2,ko,3,4\n")
    assert_array_equal(adata.X, [[1.5, 2], [3, 4]])
    assert list(adata.obs["group"]) == ["wt", "ko"]


def test_matrix_without_headings_is_refused(read):
    with pytest.raises(PymarrayError, match="where the headings should be"):
        read("g1,1.5,2.5\ng2,3.5,4.5\n")


def test_matrix_of_ratios(read):
    sheet = pd.DataFrame({"Cy3": ["a", "b"], "Cy5": ["b", "a"]}, index=["s1", "s2"])
    adata = read(made.rows({"id": IDS, "s1": M, "s2": -M}), samples=sheet)
    assert adata.uns["pymarray"]["colours"] == 2
    assert_allclose(adata.X, [M, -M])


def test_long_tables(read):
    adata = read(made.long())
    assert_array_equal(adata.layers["E"], [R, G])
    assert list(adata.obs["group"]) == ["wt", "ko"]
    text = "hyb,clone,m,a\n1,x,1,8\n1,y,-2,9\n2,y,3,7\n"
    with pytest.warns(PymarrayWarning, match="2 lacks id 'x'"):
        adata = read(text, columns={"array": "hyb", "M": "m", "A": "a"})
    assert_array_equal(adata.X, [[1, -2], [np.nan, 3]])
    assert_array_equal(adata.layers["A"], [[8, 9], [np.nan, 7]])


R_OBJECTS = """
suppressMessages({library(limma); library(Biobase)})
m <- matrix(c(2L, 4L, NA, 16L, 32L, 64L, 128L, 256L), 4, dimnames = list(letters[1:4], c("x", "y")))
rg <- new("RGList", list(R = m * 2, G = m,
    targets = data.frame(Cy3 = c("a", "b"), Cy5 = factor(2:1)),
    genes = data.frame(ID = c("007", NA, "\\u00b5", "d")),
    printer = list(ngrid.r = 1, ngrid.c = 2, nspot.r = 2, nspot.c = 1)))
ma <- MA.RG(rg)
elist <- new("EList", list(E = m))
raw <- new("EListRaw", list(E = m / 16))
eset <- ExpressionSet(m,
    AnnotatedDataFrame(data.frame(group = c("wt", "ko"), row.names = c("x", "y"))))
setClass("marrayInfo", representation(maLabels = "character", maInfo = "data.frame"))
setClass("marrayRaw", representation(maRf = "matrix", maGf = "matrix", maRb = "matrix",
    maW = "matrix", maGnames = "marrayInfo"))
marray <- new("marrayRaw", maRf = m * 2, maGf = m, maW = -50 * (m == 4),
    maGnames = new("marrayInfo", maLabels = letters[1:4]))
save(rg, ma, elist, raw, eset, marray, file = "all.RData")
saveRDS(m, "matrix.rds", compress = "xz")
"""


@pytest.mark.r
def test_r_objects(tmp_path, save):
    subprocess.run(["Rscript", save(R_OBJECTS, "make.R")], cwd=tmp_path, check=True)
    path, logs = tmp_path / "all.RData", np.array([[1, 2, np.nan, 4], [5, 6, 7, 8]])
    with pytest.raises(PymarrayError, match="r_object="):
        pm.read(path)
    ones = logs * 0 + 1
    expected = {
        "rg": ones,
        "ma": ones,
        "marray": ones,
        "elist": 2**logs,
        "raw": logs - 4,
        "eset": logs,
    }
    found = {name: pm.read(path, r_object=name) for name in expected}
    for name, values in expected.items():
        assert_allclose(found[name].X, values, err_msg=name)
        assert list(found[name].obs_names) == ["x", "y"]
    assert list(found["rg"].var["id"]) == ["007", "", "µ", "d"]
    assert list(found["rg"].var["block"]) == [1, 1, 2, 2]
    assert_allclose(found["ma"].layers["A"], logs + 0.5)
    assert list(found["eset"].obs["group"]) == ["wt", "ko"]
    assert list(found["marray"].layers["flags"][0]) == [0, -50, 0, 0]
    assert_allclose(pm.read(tmp_path / "matrix.rds").X, logs)
    with pytest.raises(PymarrayError, match="cut off"):
        pm.read(save(gzip.decompress(path.read_bytes())[:900], "cut.RData"))
