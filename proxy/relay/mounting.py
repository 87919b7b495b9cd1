"""Makes the three paths of an ASGI scope agree, after a host application has changed some."""

from urllib.parse import quote, unquote

from starlette.types import Scope


def with_whole_path(scope: Scope) -> Scope:
    """A scope whose `path` is its `raw_path` decoded, and starts with its `root_path`.

    A prefix that the host has stripped becomes part of `root_path`, so that the URLs in replies
    lead back through the host.
    """
    path, root = scope["path"], scope.get("root_path", "")
    raw = (scope.get("raw_path") or b"").decode("latin-1")
    if raw == path and path.startswith(root):
        return scope
    sent = unquote(raw)
    if not sent.endswith(path):  # It was rewritten in some other way.
        raw, sent = quote(path), path
    if path.startswith(root + "/"):
        root = sent.removesuffix(path) + root
    elif not sent.startswith(root + "/"):
        # As under `FastAPI(root_path=...)`, whose gateway has stripped that prefix.
        outer = scope.get("app_root_path", "")
        raw, sent = quote(outer) + raw, outer + sent
    return {**scope, "path": sent, "raw_path": raw.encode("latin-1"), "root_path": root}
