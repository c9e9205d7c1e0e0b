"""The statistics of fields in time. They are taken a few steps at a time, so memory does not grow with the steps."""
