"""Random crossings of the package's features, each held to a dense answer that shares no code with the package."""
