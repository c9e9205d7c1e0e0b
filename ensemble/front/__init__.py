"""What users touch: `Ensemble`, the workflow file and the command line."""
