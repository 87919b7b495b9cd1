"""A session's life. Start with `state.py`, then read `rules.py`."""
