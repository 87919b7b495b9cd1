"""The books: one typed interface, with SQLite and Redis behind it."""
