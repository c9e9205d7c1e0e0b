"""A stage may be written in the plainest way."""

import json
from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_array_equal

import ensemble as en
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.maps import MAPS, VariableMap
from ensemble.numerics.noise import PhiloxNoise


@dataclass(frozen=True, eq=False)
class Bands(VariableMap):
    thresholds: tuple

    @classmethod
    def from_table(cls, table, variables):
        return cls(tuple(table))

    def record(self):
        return self.thresholds

    def apply(self, fields, nodes, mask):
        return np.digitize(fields, self.thresholds)


def test_a_stage_may_return_integers_under_a_mask_and_record_a_tuple(monkeypatch):
    monkeypatch.setattr(Bands, "key", "bands", raising=False)
    monkeypatch.setitem(MAPS, "bands", Bands)
    mask = np.arange(12) % 4 > 0
    arguments = (en.Exponential(length=2), en.Grid(x=np.arange(12.0), mask=mask))
    field = FieldDefinition(*arguments, maps={"bands": [-0.5, 0.5]})
    (gaussian,) = FieldDefinition(*arguments).generator.realize(PhiloxNoise(1), 5)
    (bands,) = field.generator.realize(PhiloxNoise(1), 5)
    assert_array_equal(bands, np.where(mask, 1.0 * (gaussian >= -0.5) + (gaussian >= 0.5), np.nan))
    assert field.record()["maps"] == json.loads('{"bands": [-0.5, 0.5]}')
