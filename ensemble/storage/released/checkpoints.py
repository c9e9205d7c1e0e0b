"""Checkpoints and run.json, as the releases wrote them before estimators had a common contract."""

from typing import Any

# Each estimator had a field of its own in the checkpoint.
ESTIMATOR_FIELDS = {"estimate": "multilevel", "search": "probability"}
# run.json has this key even if the estimator is not asked for. It is part of the `aim` of every complete run.
ALWAYS_RECORDED = {"multilevel": None}


def upgrade_checkpoint(stored: dict[str, Any]) -> dict[str, Any]:
    """Today's fields of a checkpoint, from those that any release has stored."""
    states = {name: stored[field] for field, name in ESTIMATOR_FIELDS.items() if stored.get(field) is not None}
    fields = {"estimators": states} | stored
    # The first release kept histograms for quantiles. Without its key, a launch computes the statistics again.
    if any(basis.quantiles for basis in stored.get("bases", ())):
        fields["statistics_key"] = ""
    return fields
