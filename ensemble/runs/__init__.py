"""The workflow file, and launching, resuming and repairing a run."""
