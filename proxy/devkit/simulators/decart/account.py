"""The simulated account: its key, client tokens, settings and sessions."""

import secrets
import time
from dataclasses import dataclass

from starlette.requests import HTTPConnection, Request

from proxy.devkit.simulators.decart.session import Session
from proxy.devkit.simulators.decart.settings import Settings
from proxy.devkit.simulators.decart.wire import Problem, TokenRequest, not_found

MODELS = (
    "lucy-2.5",
    "lucy-2.6",
    "lucy-latest",
    "lucy-restyle-2",
    "lucy-restyle-latest",
    "lucy-vton-3.6",
    "lucy-vton-latest",
)
REMEMBERED_SESSIONS = 5000  # Past this many, ended ones are forgotten, oldest first.


@dataclass(frozen=True)
class Credential:
    key: str
    terms: TokenRequest
    expires_at: float


class Account:
    def __init__(self, api_key: str) -> None:
        self.master = Credential(api_key, TokenRequest(), float("inf"))
        self.settings = Settings()
        self.sessions: dict[str, Session] = {}
        self._credentials = {api_key: self.master}

    def authenticate(self, request: HTTPConnection, key: str | None = None) -> Credential:
        key = request.headers.get("x-api-key", "") if key is None else key
        credential = self._credentials.get(key)
        if credential is None or credential.expires_at <= time.time():
            # Echoing the key is careless on purpose: a proxy must not pass it on.
            raise Problem(401, "Unauthorized", f"The Decart API key '{key}' is wrong or expired.")
        origin, allowed = request.headers.get("origin"), credential.terms.allowedOrigins
        if origin and allowed and origin not in allowed:
            raise Problem(403, "Forbidden", f"This Decart client token is not for {origin}.")
        return credential

    def mint(self, terms: TokenRequest) -> Credential:
        now = time.time()
        self._credentials = {
            key: known for key, known in self._credentials.items() if known.expires_at > now
        }
        token = Credential(f"ek_{secrets.token_hex(16)}", terms, now + terms.expiresIn)
        self._credentials[token.key] = token
        return token

    def new_session(self, credential: Credential, model: str) -> Session:
        settings, terms = self.settings, credential.terms
        if settings.token_starts_one_session and self._is_used_up(credential):
            raise Problem(401, "Unauthorized", "This Decart client token has been used already.")
        if not settings.available:
            detail = f"Decart has no capacity for {model} right now."
            raise Problem(503, "Service unavailable", detail, {"retry-after": "5"})
        if model not in MODELS:
            detail = f"Decart has no model {model}. It offers {', '.join(MODELS)}."
            raise Problem(422, "Unsupported model", detail)
        if terms.allowedModels and model not in terms.allowedModels:
            raise Problem(403, "Forbidden", f"This Decart client token is not for {model}.")
        if not settings.credits:
            detail = "Your Decart account is empty. Top it up at https://platform.decart.ai."
            raise Problem(422, "Insufficient credits", detail)
        cap = terms.constraints.realtime.maxSessionDuration
        return Session(model, credential.key, settings, cap)

    def _is_used_up(self, credential: Credential) -> bool:
        owners = (session.owner for session in self.sessions.values())
        return credential is not self.master and credential.key in owners

    def add(self, session: Session) -> None:
        self.sessions[session.id] = session
        if len(self.sessions) > REMEMBERED_SESSIONS:
            ended = (known.id for known in self.sessions.values() if known.reason)
            self.sessions.pop(next(ended, ""), None)

    def find(self, request: Request, *, or_ended: bool = False) -> Session:
        session_id = request.path_params["id"]
        session = self.sessions.get(session_id)
        if session is None or (session.reason and not or_ended):
            raise not_found(session_id)
        return session

    async def close(self) -> None:
        for session in list(self.sessions.values()):
            await session.end("error")
