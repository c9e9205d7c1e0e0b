"""Running tasks on the workers of a distributed cluster."""
