"""Tasks and lazy arrays that work on one tile of the grid at a time."""
