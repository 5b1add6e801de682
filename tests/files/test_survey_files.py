"""Reading keeps what each column means, and loads only what is asked for."""

import datetime
import shutil
import subprocess

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tidydtms
from tidydtms import read_panel

pytest.importorskip("pyreadstat")
WIDE = pd.DataFrame({"id": [1, 2], "r1age": [50, 60], "r2age": [52, 62], "r1adl": [1, 2]})
WRITERS = {
    "a.csv": lambda df, path: df.to_csv(path, index=False),
    "a.parquet": pd.DataFrame.to_parquet,
    "a.feather": pd.DataFrame.to_feather,
    **dict.fromkeys(
        ["a.dta", "a.dta.gz", "a.dta.zip"], lambda df, p: df.to_stata(p, write_index=False)
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_columns_are_chosen_and_dates_are_dates(name, tmp_path):
    df = WIDE.assign(born=pd.to_datetime(["1940-03-01", None]))
    WRITERS[name](df, tmp_path / name)
    found = read_panel(tmp_path / name, columns=["R*AGE", "id", "born"])
    pd.testing.assert_frame_equal(found, df.drop(columns="r1adl"), check_dtype=False)
    assert found["born"].dtype.kind == "M"
    with pytest.raises(tidydtms.DtmsError, match=r"column of a\..*'s\*'"):
        read_panel(tmp_path / name, columns="s*")


def test_labels_are_optional_and_never_merge_codes(tmp_path):
    path = tmp_path / "a.dta"
    labels = {"id": {1: "Ann", 2: "Ann"}, "r1adl": {1: "well", 2: "ill"}}
    WIDE.assign(kids=pd.array([1, None], "Int16")).to_stata(
        path, value_labels=labels, write_index=False
    )
    assert read_panel(path, labels=False).dtypes.map(lambda d: d.kind in "if").all()
    assert read_panel(path, labels=["r1adl"])[["id", "r1adl"]].iloc[1].tolist() == [2, "ill"]
    with pytest.warns(tidydtms.DtmsWarning, match="stay distinct"):
        assert read_panel(path)["id"].tolist() == ["Ann (1)", "Ann (2)"]


def test_the_code_page_of_an_old_stata_file(tmp_path):
    path = tmp_path / "a.dta"
    pd.DataFrame({"id": [1], "state": ["XXXXX"]}).to_stata(path, version=114)
    path.write_bytes(path.read_bytes().replace(b"XXXXX", "Болен".encode("cp1251")))
    with pytest.warns(tidydtms.DtmsWarning, match="code page"):
        read_panel(path)
    assert read_panel(path, encoding="windows_1251")["state"][0] == "Болен"
    assert read_panel(path, encoding="latin-1")["state"][0] == "Áîëåí"


def test_ids_stay_distinct_and_partitions_stay_numbers(tmp_path):
    pq.write_table(pa.table({"id": [2**53, 2**53 + 1, None]}), tmp_path / "a.parquet")
    assert read_panel(tmp_path / "a.parquet")["id"].nunique() == 2
    (tmp_path / "a.csv").write_text("person,age\n1.1,50\n1.10,70\n")
    assert read_panel(tmp_path / "a.csv")["person"].nunique() == 2
    WIDE.to_parquet(tmp_path / "parts", partition_cols=["r1age"])
    assert read_panel(tmp_path / "parts")["r1age"].mean() == 55


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("id,age,state\nA,Refusal,well\nA,66,ill\nB,70,well\n", 3),
        ("id,age,state\nA,1940-03-01,well\nB,1941-03-01,ill\nC,1942-03-01,2\n", 3),
        ("Life tables, period 1x1, 01 Jan 2025 (v6)\n\n id  age  state\n 1  50  a\n 1  51  b\n", 2),
    ],
)
def test_no_title_or_data_row_is_the_header(content, rows, tmp_path):
    (tmp_path / "a.txt").write_text(content)
    found = read_panel(tmp_path / "a.txt")
    assert (found.columns.tolist(), len(found)) == (["id", "age", "state"], rows)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_the_classes_of_r(tmp_path):
    script = """d = data.frame(date = as.Date(c("2004-05-01", NA)), age = c(50, 52))
    d$state = structure(c(2, -9), labels = c(well = 2, refused = -9), na_values = -9,
                        class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
    d$id = structure(readBin(writeBin(c(7L, 0L, 8L, 0L), raw()), "double", 2), class = "integer64")
    d$z = scale(d$age, scale = FALSE); d$sex = addNA(factor(c("f", NA)))
    f = function(x) x + 1; save(d, f, file = "a.RData")"""
    subprocess.run(
        ["Rscript", "-e", script.replace("\n", ";").replace(",;", ",")], check=True, cwd=tmp_path
    )
    found = read_panel(tmp_path / "a.RData")
    assert found.iloc[0].tolist() == [pd.Timestamp("2004-05-01"), 50, "well", 7, -1, "f"]
    assert found.iloc[1].isna().tolist() == [True, False, True, False, False, True]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
@pytest.mark.parametrize("form", ["", ", compress = FALSE", ", compress = 'xz'", ", ascii = TRUE"])
def test_long_text_columns_of_r(form, tmp_path):
    frame = "data.frame(id = paste0('p', 1:3000 %/% 3), state = c('\\u00e9', NA, ''))"
    subprocess.run(["Rscript", "-e", f"saveRDS({frame}, 'a.rds'{form})"], check=True, cwd=tmp_path)
    found = read_panel(tmp_path / "a.rds")
    assert found["id"].tolist() == [f"p{i // 3}" for i in range(1, 3001)]
    assert found["state"].fillna("missing").tolist() == ["é", "missing", ""] * 1000


def test_a_row_of_labels_is_not_the_header(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("id,age,state\nPerson number,Age at visit,Health\n1,50,a\n1,51,b\n2,50,a\n")
    with pytest.warns(tidydtms.DtmsWarning, match="Person number.*left out"):
        assert read_panel(path)["age"].tolist() == [50, 51, 50]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("sep", [";", "\t"])
def test_chosen_columns_of_text_are_those_of_the_whole(encoding, sep, tmp_path):
    path = tmp_path / "a.csv"
    content = (
        'My panel\r\n\r\nid;note;âge;état\r\n007;"a;\nb";50,5;géné\r\n\r\n007;;51,5;\r\n8;c;52;b'
    )
    path.write_bytes(content.replace(";", sep).encode(encoding))
    whole = read_panel(path, encoding=encoding)
    for columns in (["âge", "état"], ["id"]):
        found = read_panel(path, encoding=encoding, columns=columns)
        pd.testing.assert_frame_equal(found, whole[columns])


def test_chosen_columns_between_spaces_keep_their_empty_cells(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text('id age state\n1 50 a\n1 "" b\n2 60 a\n')
    assert read_panel(path, columns=["age", "state"])["state"].tolist() == ["a", "b", "a"]
    path.write_text('"id" "age"\n"1" 7 50\n"2" 7 51\n')  # R's row names have no heading
    assert read_panel(path, columns=["id", "age"]).to_dict("list") == {
        "id": [7, 7],
        "age": [50, 51],
    }


def test_a_row_with_a_stray_separator_is_refused_whatever_is_chosen(tmp_path):
    (tmp_path / "a.csv").write_text("id,town,age\n" + "1,Ely,50\n" * 400 + "2,Ely, UK,60\n")
    with pytest.raises(tidydtms.DtmsError, match="Line 402"):
        read_panel(tmp_path / "a.csv", columns="age")


def test_a_code_finds_its_label(df, tmp_path):
    gone = df.index % 37 == 4
    labels = {"r1state": {**dict(enumerate(df["state"].cat.categories)), -9: "proxy"}}
    coded = df.assign(id=df.index, r1state=df["state"].cat.codes.mask(gone, -9), person=df["id"])
    coded[["id", "person", "age", "r1state"]].to_stata(tmp_path / "a.dta", value_labels=labels)
    long = tidydtms.from_wide(read_panel(tmp_path / "a.dta"), {"state": "r{wave}state"})
    found = long.dtms.transitions(id="person", missing=-9, gaps="bridge", deaths="wave")
    expected = df.assign(state=df["state"].mask(gone)).dtms.transitions(
        gaps="bridge", deaths="wave"
    )
    assert found["origin"].tolist() == expected["origin"].tolist()


def test_dates_in_any_display_format(tmp_path):
    import pyreadstat

    shown = {"day": "%tdDD/NN/CCYY", "month": "%tm", "quarter": "%tq"}
    numbers = pd.DataFrame({"day": [366.0, None], "month": [12.0, None], "quarter": [4.0, None]})
    pyreadstat.write_dta(numbers, tmp_path / "a.dta", variable_format=shown)
    found = read_panel(tmp_path / "a.dta")
    assert (found.iloc[0] == pd.Timestamp("1961-01-01")).all()
    assert found.iloc[1].isna().all()


def test_a_few_dates_are_categories(df, tmp_path):
    df["period"] = (df["id"] % 2).map({0: "2010-01-01", 1: "2015-01-01"})
    df[["id", "age", "state", "period"]].to_csv(tmp_path / "a.csv", index=False)
    formula = "age + I(period == '2010-01-01')"
    assert read_panel(tmp_path / "a.csv").dtms.fit(formula).loglik == pytest.approx(
        df.dtms.fit(formula).loglik
    )


def test_the_months_of_spss(tmp_path):
    import pyreadstat

    month = pd.DataFrame({"month": [datetime.date(1961, 1, 1)]})
    pyreadstat.write_sav(month, tmp_path / "a.sav", variable_format={"month": "MOYR8"})
    assert read_panel(tmp_path / "a.sav")["month"][0] == pd.Timestamp("1961-01-01")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_a_range_of_missing_codes_in_r(tmp_path):
    script = """d = data.frame(id = 1:4)
    d$kids = structure(c(-9, -1, 0, 2), na_range = c(-9, -1), class = "haven_labelled")
    saveRDS(d, "a.rds")"""
    subprocess.run(["Rscript", "-e", script.replace("\n", ";")], check=True, cwd=tmp_path)
    assert read_panel(tmp_path / "a.rds")["kids"].isna().tolist() == [True, True, False, False]
