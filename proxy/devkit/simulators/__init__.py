"""Provider simulators. Each is a module named for its provider, with `create_app(api_key)`.

They share no wire-format code with `proxy.providers`, so that each can catch the other's mistakes.
"""

DEFAULT_API_KEY = "simulator-key"
