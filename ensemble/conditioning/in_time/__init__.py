"""Conditioning on observations that have a time.

It is the ordinary update. Each structure is coupled to the distinct places, as in cokriging, and its covariance is the
spatial one times exp(−|Δt| / timescale). So at any step, a factor's weights on the sites are those of the observations,
each times that correlation. Times are counted in steps of the field's lattice, with fractions between them.
"""
