from proxy.providers.luxxon.api import PROVIDER

__all__ = ["PROVIDER"]
