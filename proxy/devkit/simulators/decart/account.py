"""The simulated account: its key, client tokens, settings and sessions."""

import secrets
import time
from dataclasses import dataclass

from starlette.requests import Request

from proxy.devkit.simulators.decart.session import Session
from proxy.devkit.simulators.decart.settings import Settings
from proxy.devkit.simulators.decart.wire import Problem, TokenRequest, not_found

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

    def authenticate(self, request: Request) -> Credential:
        key = request.headers.get("x-api-key", "")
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
