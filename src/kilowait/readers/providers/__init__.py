"""Fetches prices from those who publish them.

`europe`, `america` and `general` describe the providers: which requests give the prices of some
time. `fetcher` sends those through `client`, and hands the replies to the reader of price files.
"""
