"""The tasks and the passes that take realizations through time, in memory and in a run."""
