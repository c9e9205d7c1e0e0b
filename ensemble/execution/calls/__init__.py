"""Calling the model: saving slow calls, recording failed ones, and trying those again."""
