from proxy.providers.decart.signaling import PROVIDER

__all__ = ["PROVIDER"]
