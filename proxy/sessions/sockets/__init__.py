"""Sessions that are one WebSocket, as those of Decart's SDKs are.

They follow the same rules as any other. What differs is that the provider has no route to ask
about one or to end it: the socket is its meter, and closing the socket is its end.
"""
