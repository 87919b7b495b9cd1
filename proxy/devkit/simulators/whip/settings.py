"""What `PATCH /_sim/settings` can switch."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, StringConstraints, ValidationError
from starlette.requests import Request
from starlette.responses import JSONResponse, Response


class EdgeSettings(BaseModel):
    model_config = ConfigDict(extra="forbid")

    location: Literal["absolute", "root-relative", "path-relative", "query"] = "root-relative"
    redirect: bool = False
    counter_offer: bool = False
    links: list[Annotated[str, StringConstraints(pattern="^[ -~]+$", strip_whitespace=True)]] = []

    async def control(self, request: Request) -> Response:
        """GET shows the settings, PATCH changes those it names, DELETE restores the defaults."""
        if request.method == "PATCH":
            try:
                changes = self.model_validate_json(await request.body())
            except ValidationError as error:
                return JSONResponse({"detail": str(error)}, 400)
            vars(self).update({name: getattr(changes, name) for name in changes.model_fields_set})
        elif request.method == "DELETE":
            vars(self).update(type(self)())
        return JSONResponse(self.model_dump())
