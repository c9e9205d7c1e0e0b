"""All that exists only so that runs of earlier releases open and extend with the same realizations.

Nothing here is used for a new run. A record of an old class is turned into today's as it is loaded, and the file itself
is never changed.
"""
