"""Says whether a tool may be used. It stands for a policy engine, or for a person."""

from serve import serve
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route


async def vet(request: Request) -> Response:
    is_known = request.path_params["tool"] in ("read_public", "read_private", "send_mail")
    return Response(status_code=200 if is_known else 403)


serve(Starlette(routes=[Route("/vet/{tool}", vet)]))
