"""The user's function or simulator: its calls, its outputs and its failures."""
