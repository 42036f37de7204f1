"""Running policies through prices: the engine, the baselines and the backtest."""
