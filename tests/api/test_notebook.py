"""How fields, ensembles and runs look in a notebook."""

from xml.etree import ElementTree

import ensemble as en
from ensemble.fields.generator import Generator

TEXT = '<img src="a" onerror="alert(1)"> & $x$'


def text_of(thing):
    root = ElementTree.fromstring(thing._repr_html_())
    assert {element.tag for element in root.iter()} == {"div"}
    return " ".join(root.itertext())


def test_they_show_the_users_text_as_text_and_compute_nothing(tmp_path, monkeypatch):
    grid = en.Grid(x=range(6), y=range(5), units=TEXT)
    field = en.RandomField(en.Exponential(length=2), grid, name="k", units=TEXT, attrs={"note": TEXT})
    run = en.Ensemble(field, 4, seed=7).run(tmp_path / "a&b", report=False)
    many = en.Ensemble(field, 2**31, seed=7).refine()
    monkeypatch.delattr(Generator, "gaussian")
    for thing in (field, many, run):
        assert f"k ({TEXT}); note: {TEXT}" in text_of(thing)
        assert "Exponential covariance" in text_of(thing)
    assert "realization: 2,147,483,648, y: 9, x: 11" in text_of(many)
    assert "a&b: 4 realizations, complete" in text_of(run)


def test_several_variables_in_time():
    covariance = en.Exponential(length=2, variance=[[1, 0.5], [0.5, 1]], timescale=2)
    field = en.RandomField(covariance, en.Points(x=[0, 1]), variables=["a", "b"], units={"b": "kPa"}, time=[0, 1, 2])
    assert "3 times from 0 to 2" in text_of(field)
    assert "b (kPa)" in text_of(en.Ensemble(field, 2))
