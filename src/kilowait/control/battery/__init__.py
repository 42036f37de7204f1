"""Steering a stationary battery. It acts after the cars, on what then passes the meter."""
