"""Deciding what each load of a site does, one step at a time. Start reading at `step.py`."""
