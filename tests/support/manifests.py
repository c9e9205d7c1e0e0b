"""Checking manifests against the Kubernetes client's own classes, without contacting anything."""

import re

_PLAIN = {"str": str, "int": int, "bool": bool, "object": object}


def assert_is_a(models, kind, value):
    if kind in _PLAIN:
        assert isinstance(value, _PLAIN[kind]), f"{value!r} is no {kind}"
    elif inner := re.fullmatch(r"(?i:list)\[(.+)\]", kind):
        assert isinstance(value, list)
        for item in value:
            assert_is_a(models, inner[1], item)
    elif inner := re.fullmatch(r"(?i:dict)[(\[]str, (.+)[)\]]", kind):
        for item in value.values():
            assert_is_a(models, inner[1], item)
    else:
        model = getattr(models, kind)
        names = {key: name for name, key in model.attribute_map.items()}
        for key, item in value.items():
            assert key in names, f"{kind} has no {key}"
            assert_is_a(models, model.openapi_types[names[key]], item)
        model(**{names[key]: item for key, item in value.items()})  # refuses if a required one is missing
