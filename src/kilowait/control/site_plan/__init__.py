"""Planning all the loads of a site together.

`program` finds the cheapest schedule at known prices, as a linear program. `flow` solves the common
case much faster, and is tested against it. Two parts of a real policy are built on them:
`peak_targets` chooses the peak that the site aims for, and `congestion` prices the capacity under
that peak or under a limit, for the thresholds of each load.
"""
