"""uvicorn: the listener, the bounds on a connection, signals and reloading."""
