"""One request, top to bottom: route, identify, limit, forward."""
