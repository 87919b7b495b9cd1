"""The providers that the proxy has to ask, as they send it no events."""

from tests.simulation.machine import now
from tests.simulation.providers.base import Provider, Response, timestamp


class Whip(Provider):
    has_meter = False

    def __init__(self, world, name):
        super().__init__(world, name)
        self.accepts_any_delete = name == "blind" and self.dice.random() < 0.4  # As SRS does.

    def create(self, request):
        session = self.open(request, request.path.split("/")[2], None)
        session.begin()
        headers = {"location": f"/resource/{session.tag}", "content-type": "application/sdp"}
        return self.created(session, b"v=0\r\n", headers)

    def serve(self, request, session):
        if session.is_over and not self.accepts_any_delete:
            return self.refusal(404)
        if request.method == "DELETE":
            session.end("deleted")
        return Response({"GET": 204, "PATCH": 412, "DELETE": 200}[request.method])


class Protoface(Provider):
    def __init__(self, world, name):
        super().__init__(world, name)
        self._counting_seconds = self.dice.choice([0, 1, 4])  # From the end to the final figure.

    def error(self, status):
        return {"error": {"type": "error", "code": f"status_{status}", "message": "Refused"}}

    def create(self, request):
        body = request.json()
        session = self.open(request, body["avatar_id"], body["max_duration_seconds"])
        return self.created(session, self._resource(session, "queued", 0))

    def serve(self, request, session):
        if self.is_end(request):
            session.end("ended")
        seconds = int(session.seconds())
        if not session.is_over:
            status = "queued" if session.began is None else "running"
        elif now() < session.ended + self._counting_seconds:
            status, seconds = "ending", max(0, seconds - 1)
        else:
            status = "ended"
        kind = "billed" if status == "ended" else "running"
        return session.answer(request, self._resource(session, status, seconds), kind, seconds)

    def _resource(self, session, status, seconds):
        return {
            "id": session.tag,
            "avatar_id": session.tag,
            "status": status,
            "created_at": timestamp(session.created),
            "max_duration_seconds": session.cap,
            "usage": {"billable_seconds": seconds},
            "first_frame_at": session.began and timestamp(session.began),
            "ended_at": session.ended and timestamp(session.ended),
        }


class Luxxon(Provider):
    def error(self, status):
        codes = {404: "SESSION_NOT_FOUND", 409: "INVALID_STATE"}
        return {"statusCode": status, "code": codes.get(status, "REFUSED"), "message": "Refused"}

    def create(self, request):
        body = request.json()
        session = self.open(request, body["note"], body["maxDurationSeconds"])
        session.share_charged = session.dice.choice([1, 1, 0.5, 0])
        return self.created(session, self._resource(session))

    def serve(self, request, session):
        seconds = int(session.seconds())
        if request.path.startswith("/settlements"):
            if not session.is_over:
                return Response(200, {"data": {"state": "NOT_READY"}})
            charged = int(seconds * session.share_charged)
            settlement = {"state": "CONFIRMED", "payload": {"chargeableSeconds": charged}}
            return session.answer(request, {"data": settlement}, "billed", charged)
        if self.is_end(request):
            # DELETE is for a feed that has not begun, and `end` for one that has.
            if session.is_over or (request.method == "DELETE") != (session.began is None):
                return self.refusal(409)
            session.end("ended")
        kind = "ended" if session.is_over else "running"
        return session.answer(request, self._resource(session), kind, seconds)

    def _resource(self, session):
        states = ("REQUESTED", "CANCELLED") if session.began is None else ("LIVE", "ENDED")
        feed = {
            "id": session.tag,
            "state": states[session.is_over],
            "createdAt": timestamp(session.created),
            "maxDurationSeconds": session.cap,
            "waitTimeoutSeconds": 10,
            "cleanSeconds": int(session.seconds()),
            "startedAt": session.began and timestamp(session.began),
            "endedAt": session.ended and timestamp(session.ended),
        }
        return {"data": feed}


class MirrorStage(Provider):
    is_prepaid = True

    def error(self, status):
        return {"detail": "Refused"}

    def create(self, request):
        session = self.open(request, request.body.decode(), 30)
        terms = {"duration_minutes": session.cap / 60, "estimated_ready_seconds": 10}
        return self.created(session, {"session_id": session.tag, "token": "its-token", **terms})

    def serve(self, request, session):
        if request.method == "GET":
            return Response(200, {"status": "ended" if session.is_over else "active"})
        session.end("ended")
        seconds = session.seconds()
        summary = {"status": "ended", "gpu_seconds_used": seconds}
        return session.answer(request, summary, "billed", seconds)
