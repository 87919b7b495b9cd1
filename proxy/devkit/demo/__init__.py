"""The demo: a throw-away tenant, a page in front of the proxy, and a simulator behind it."""
