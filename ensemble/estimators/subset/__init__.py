"""The probability of a rare event, by subset simulation."""
