from proxy.providers.protoface.api import PROVIDER

__all__ = ["PROVIDER"]
