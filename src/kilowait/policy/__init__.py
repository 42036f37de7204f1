"""The optimal policy of loads that do not share a limit. Start reading at `recursion.py`."""
