"""What a run is asked to do: its field, its ensemble and its study."""
