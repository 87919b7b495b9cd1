"""A session's life: admit, open, follow, end, settle."""
