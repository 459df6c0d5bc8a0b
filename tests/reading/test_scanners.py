"""Each scanner format gives the right numbers, and arrays are only ever joined by key."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import scanner_files as made
from reading.scanner_files import BAD, GB, IDS, RB, G, R

import pymarray as pm
from pymarray import PymarrayError, PymarrayWarning


@pytest.mark.parametrize("name", made.TWO_COLOUR)
def test_format_is_told_by_content(read, name):
    adata = read(made.TWO_COLOUR[name]())
    assert adata.uns["pymarray"]["source"]["format"] == name
    assert_array_equal(adata.layers["R"][0], R)
    assert_array_equal(adata.layers["G"][0], G)
    assert_allclose(adata.X[0], np.log2(R / G if name == "mev" else (R - RB) / (G - GB)))
    assert adata.layers["flags"].dtype == np.int16
    assert_array_equal(adata.layers["flags"][0] < 0, BAD)
    if name not in ("agilent", "generic"):
        places = np.c_[made.BLOCK, made.ROW, made.COLUMN]
        assert_array_equal(adata.var[["block", "row", "column"]], places)


@pytest.mark.parametrize(
    ("nm", "red"), [((532, 635), G), ((685, 550), R), ((1, 2), R), ((635, 532, 488), R)]
)
def test_the_longer_wavelength_is_red(read, nm, red):
    assert_array_equal(read(made.genepix(nm=nm)).layers["R"][0], red)


def test_unusual_wavelengths_need_a_choice(read):
    text = made.genepix(nm=(700, 594, 488))
    with pytest.raises(PymarrayError, match="488, 594, 700"):
        read(text)
    adata = read(text, columns={"R": "F700 Mean", "G": "F594 Mean"})
    assert_allclose(adata.X[0], np.log2(R / G))


def test_one_colour(read):
    assert_allclose(read(made.genepix(nm=(700,))).X[0], np.log2(R - RB))
    adata = read(made.agilent("g"))
    assert_allclose(adata.X[0], np.log2(G - GB))
    assert adata.uns["pymarray"]["colours"] == 1
    assert list(adata.var["status"][:3]) == ["positive", "negative", "gene"]
    assert list(adata.layers["scanner_flags"][0, 1:4]) == [0, 8, 2]


def test_mean_or_median(read):
    assert_array_equal(read(made.genepix(), foreground="median").layers["R"][0], R - 1)
    assert_array_equal(read(made.agilent(), foreground="mean").layers["R"][0], R + 1)
    for text in made.spot(), made.scanalyze():
        with pytest.raises(PymarrayError, match=r"RMedian|only the mean"):
            read(text, foreground="median")


def test_columns_override_and_add(read):
    adata = read(made.genepix(), columns={"Rb": "b635  mean", "log ratio": "Log Ratio"})
    assert_array_equal(adata.layers["Rb"][0], RB + 1)
    assert_array_equal(adata.layers["log ratio"][0], [np.nan, *[0.5] * 7])
    with pytest.raises(PymarrayError, match="Did you mean 'F635 Mean'"):
        read(made.genepix(), columns={"R": "F635 Meen"})


def test_scanarray_channels_follow_the_fluorophore(read):
    assert_array_equal(read(made.scanarray("Alexa 647")).layers["R"][0], G)


def test_imagene_files_are_paired(save, tmp_path):
    green = save(made.imagene(bad=np.zeros(8, int)), "s1_Cy3.txt")
    red = save(made.imagene(R, RB), "s1_Cy5.txt")
    sheet = save("FileNameCy3,FileNameCy5\n../s1_Cy3.txt,../s1_Cy5.txt\n", "sub/targets.csv")
    for source in green, [red, green], tmp_path, sheet:
        adata = pm.read(source)
        assert list(adata.obs_names) == ["s1"]
        assert_allclose(adata.X[0], np.log2((R - RB) / (G - GB)))
        assert_array_equal(adata.layers["flags"][0] < 0, BAD)
    save(made.imagene(), "s2_Cy3.txt")
    with pytest.raises(PymarrayError, match=r"other channel of 's2_Cy3\.txt'"):
        pm.read(tmp_path)


def test_unknown_columns_are_listed_and_can_be_mapped(read):
    text = made.rows({"Label": IDS, "CH1_INT": R, "CH1_BKGD": RB, "CH2_INT": G, "CH2_BKGD": GB})
    with pytest.raises(PymarrayError, match=r"'CH1_INT', 'CH1_BKGD'.*columns=\{"):
        read(text)
    adata = read(text, columns={"R": "CH1_INT", "G": "CH2_INT"})
    assert list(adata.var_names) == IDS
    with pytest.raises(PymarrayError, match="background for every channel"):
        read(text, columns={"R": "CH1_INT", "G": "CH2_INT", "Rb": "CH1_BKGD"})


@pytest.mark.parametrize("write", [made.genepix, made.generic])
def test_spots_are_aligned_by_key_or_refused(save, write):
    first, shuffled = save(write(), "a.txt"), save(write(order=[2, 0, 1, 7, 6, 5, 4, 3]), "b.txt")
    assert_array_equal(pm.read([first, shuffled]).layers["R"], [R, R])
    short = save(write(order=range(7)), "c.txt")
    for paths in [first, shuffled, short], [short, first]:
        with pytest.raises(PymarrayError, match=r"Only in a\.txt: .*('h8'|'2/2/2')"):
            pm.read(paths)


def test_another_layout_is_refused(save):
    paths = [save(made.genepix(), "a.gpr"), save(made.genepix(ids=IDS[::-1]), "b.gpr")]
    with pytest.raises(PymarrayError, match="holds 'a1' and 'h8'"):
        pm.read(paths)


def test_ids_stay_text_and_damage_is_pointed_out(read):
    ids = ["1-Mar", "2.31E+13", "00123", "NA", "7", "7", "", "null"]
    with pytest.warns(PymarrayWarning, match=r"2 value.*'1-Mar', '2\.31E\+13'"):
        adata = read(made.genepix(ids=ids))
    assert list(adata.var["id"]) == ids
    assert adata.var_names.is_unique


def test_lone_gal_and_spot_types(save):
    path = save(made.spot(), "a.spot")
    save(made.gal(), "print.gal")
    types = (
        "SpotType\tID\tName\tColor\ngene\t*\t*\tblack\ncontrol\t*\tS*\tred\nblank\ta1\t*\tblue\n"
    )
    adata = pm.read(path, spot_types=save(types, "types.txt"))
    assert list(adata.var["name"]) == made.NAMES
    assert list(adata.var["status"]) == ["blank", *["gene"] * 4, "control", "gene", "gene"]
    save(made.gal().rsplit("\n", 2)[0] + "\n", "print.gal")
    with pytest.raises(PymarrayError, match="lacks 1 of the 8 spots"):
        pm.read(path)


def test_spot_types_on_an_absent_column_are_not_applied(read, save):
    types = save("SpotType,ID,Chr\nfirst,a*,*\nchrom8,*,8\n", "types.csv")
    with pytest.warns(PymarrayWarning, match="'chrom8'.*not applied"):
        adata = read(made.genepix(), spot_types=types)
    assert list(adata.var["status"]) == ["first", *["gene"] * 7]


def test_targets(experiment):
    for source in experiment, experiment.parent:
        adata = pm.read(source)
        assert adata.obs.to_dict("list") == {
            "FileName": ["a.gpr", "b.gpr"],
            "Cy3": ["wt", "ko"],
            "Cy5": ["ko", "wt"],
            "dose": [0.5, 2],
        }
        assert_array_equal(adata.layers["R"], [R, G])


def test_targets_as_people_type_them(experiment, read):
    text = (
        "My arrays\n\n# made by hand\n File name ;experiment CY3;cy5 ;Note\n"
        ' B.GPR ;ko;wt;"two\nlines"\n#c.gpr;wt;ko\n;;;\nC:\\scans\\a;wt ; ko'
    )
    adata = read(text, "typed.csv")
    assert list(adata.obs_names) == ["b", "a"]
    assert list(adata.obs["Cy3"]) == ["ko", "wt"]
    assert_array_equal(adata.layers["R"], [G, R])


def test_missing_repeated_and_damaged_files(experiment, save):
    with pytest.raises(PymarrayError, match=r"Did you mean 'targets\.txt'"):
        pm.read(experiment.with_name("target.txt"))
    with pytest.raises(PymarrayError, match=r"not in .*'c\.gpr'"):
        pm.read(save(made.TARGETS.replace("b.gpr", "c.gpr"), "targets.txt"))
    with pytest.raises(PymarrayError, match="more than once"):
        pm.read(save(made.TARGETS.replace("b.gpr", "a.gpr"), "targets.txt"))
    experiment.unlink()
    save("", "c.gpr")
    with pytest.raises(PymarrayError, match=r"c\.gpr is empty"):
        pm.read(experiment.parent)


def test_threads_change_nothing(save, tmp_path):
    for i in range(12):
        save(made.genepix(R + i), f"a{i}.gpr")
    one, many = pm.read(tmp_path, n_jobs=1), pm.read(tmp_path, n_jobs=3)
    assert_array_equal(one.X, many.X)
    assert_array_equal(many.layers["R"][:, 0], R[0] + np.arange(12))
