"""What an ensemble's statistics are compared with."""
