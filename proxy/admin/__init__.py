"""The tenant's and the operator's API, and the document that describes the API."""
