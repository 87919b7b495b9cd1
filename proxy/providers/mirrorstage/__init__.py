from proxy.providers.mirrorstage.api import PROVIDER

__all__ = ["PROVIDER"]
