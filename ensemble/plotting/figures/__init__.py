"""The figures of `ensemble.plot` and of the report. They draw plain arrays and datasets with matplotlib."""
