"""A plan for one car, from now until it leaves.

If each kWh has a price of its own, the plan is a table of thresholds. A demand charge or a solar
surplus makes that price depend on the power, and then the plan is a schedule.
"""
