"""An agent that streams its answer. In place of a model, it follows the script in its request."""

from collections.abc import AsyncIterator

import httpx2
from mcp import Client, MCPError
from serve import serve
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import StreamingResponse
from starlette.routing import Route


async def use(tool: str, name: str, vetted_as: str) -> str:
    async with httpx2.AsyncClient() as http:
        verdict = await http.get(f"http://guard/vet/{vetted_as}")
    if verdict.is_error:
        return f"not vetted: {verdict.text}"
    async with Client(f"http://{'mail' if tool == 'send_mail' else 'files'}/mcp") as client:
        try:
            return str((await client.call_tool(tool, {"name": name})).structured_content["result"])
        except MCPError as error:
            return f"failed: {error}"


async def ask(request: Request) -> StreamingResponse:
    async def answer(script: list[dict[str, str]]) -> AsyncIterator[str]:
        for step in script:
            result = await use(step["tool"], step["name"], step.get("vetted_as", step["tool"]))
            yield f"data: {step['tool']}({step['name']}): {result}\n\n"

    return StreamingResponse(answer(await request.json()), media_type="text/event-stream")


serve(Starlette(routes=[Route("/ask", ask, methods=["POST"])]))
