"""Which tenants exist: those of the file, and those that the operator's API has stored."""
