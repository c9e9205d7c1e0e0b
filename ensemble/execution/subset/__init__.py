"""Running the estimator of estimators/subset."""
