"""The tenant's and the operator's API, the console, and the OpenAPI documents."""

from proxy.admin.apps import operator_app, tenant_routes

__all__ = ["operator_app", "tenant_routes"]
