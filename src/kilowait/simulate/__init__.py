"""Running strategies through prices: backtests, plans for one car, and the study."""
