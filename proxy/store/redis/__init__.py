"""The store that replicas share."""

from proxy.store.redis.store import RedisStore

__all__ = ["RedisStore"]
