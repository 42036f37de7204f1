"""The cheapest schedule of a whole site at known prices.

`program` solves every case, as a linear program. `flow` solves the common case much faster, and is
tested against it. `congestion` uses that to price the site's capacity for the thresholds.
"""
