"""Statistics of a field that is seen one tile at a time."""
