"""Fields in time. The noise changes from step to step, and the ordinary stages turn it into each step's field."""
