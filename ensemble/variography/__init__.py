"""Sample variograms, models fitted to them, and declustering."""
