"""`make soak`: runs on a cluster whose processes, links and disk keep failing must equal undisturbed runs."""
