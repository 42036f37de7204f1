"""Price series, models of future prices, and fitting the one to the other."""
