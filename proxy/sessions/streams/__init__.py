"""Who reads a session's events: its clients, or the proxy for itself.

A replica reads each session's events once. Clients come and go on that one stream, so nothing is
lost between a client's stream and the proxy's own, and the provider sees no second subscriber.
"""
