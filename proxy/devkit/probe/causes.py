"""Turns what went wrong over HTTP into its likely cause."""

import ssl

import httpx

MAX_QUOTED_CHARACTERS = 300
NO_REPLY = "no reply in time: the deployment or its provider is slow, or a firewall drops packets."
_BY_STATUS = {
    401: "the API key or token was not accepted",
    403: "this key may not do that: check its models, streams, upstreams, budget and credit",
    404: "no such route or session: check the URL and its path prefix",
    405: "the method is not allowed: check the URL, and that gateways pass PATCH and DELETE",
    409: "the request conflicts with another: the stream may have a publisher already",
    410: "the session has ended",
    412: "the ETag is refused even when fresh: a gateway may be rewriting it",
    422: "the request was refused: check the model, the prompt and the account's credit",
    428: "If-Match did not arrive: a gateway may be dropping it, or the ETag",
    429: "a rate or session limit was reached",
    502: "the provider is unreachable or refuses the deployment's own key: see the proxy's log",
    503: "the deployment or its provider is unavailable, or the provider account is empty",
    504: "the provider was too slow",
}


def of_reply(reply: httpx.Response, api_key: str) -> str:
    if reply.is_redirect:
        target = reply.headers.get("location", "").partition("?")[0]
        cause = f"redirected to '{target}', and the probe takes no key through a redirect"
    else:
        cause = _BY_STATUS.get(reply.status_code, "the reply was not the expected one")
    text = f"{cause} (HTTP {reply.status_code} from {origin(reply.url)})."
    if wait := reply.headers.get("retry-after"):
        text += f" Retry-After: {wait}."
    try:
        return text + quote_problem(reply.json(), api_key)
    except ValueError:
        return text


def quote_problem(problem: object, api_key: str) -> str:
    """An error body's own words, less the key, which some servers echo."""
    fields = problem if isinstance(problem, dict) else {}
    words = ": ".join(str(fields[name]) for name in ("title", "detail") if fields.get(name))
    return words and f' It says: "{words.replace(api_key, "[key]")[:MAX_QUOTED_CHARACTERS]}"'


def of_error(error: httpx.RequestError) -> str:
    server = origin(error.request.url)
    root: BaseException = error
    while not isinstance(root, ssl.SSLError) and (inner := root.__cause__ or root.__context__):
        root = inner
    if isinstance(root, ssl.SSLCertVerificationError):
        return (
            f"the certificate of {server} is not trusted ({root.verify_message}). "
            "For a private CA, set SSL_CERT_FILE."
        )
    if isinstance(root, ssl.SSLError):
        return f"TLS with {server} failed ({root.reason}): it may speak plain HTTP."
    if isinstance(error, httpx.ConnectError):
        return f"cannot connect to {server}: check the address, and that it is running ({root})."
    return f"the connection to {server} broke ({str(error) or type(error).__name__})."


def of_blocked_media(needs_remote_media: bool) -> str:
    if needs_remote_media:
        return "The URL is on loopback and the provider is not: pass --remote-media."
    return "A firewall may be blocking UDP between this machine and the provider."


def origin(url: httpx.URL) -> str:
    """All that is safe to show of a session's URL, whose path and query hold its id and token."""
    return f"{url.scheme}://{url.netloc.decode()}"
