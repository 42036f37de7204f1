"""The allocator. It alone enforces the site's limit, least powers and the deadline guard.

`allocate` turns a strategy's request into the energy of each load in one step. `setpoints` turns
that into the powers that chargers hold at this instant.
"""
