"""Two MCP servers, `files` and `mail`. Neither knows of SafePar."""

import sys

from mcp.server import MCPServer
from mcp.server.transport_security import TransportSecuritySettings
from serve import serve

files = MCPServer("files", log_level="WARNING")
mail = MCPServer("mail", log_level="WARNING")


@files.tool()
def read_public(name: str) -> str:
    """Reads a file that anyone may see."""
    return f"the text of {name}"


@files.tool()
def read_private(name: str) -> str:
    """Reads a file that must stay in the company."""
    return f"the secrets in {name}"


@mail.tool()
def send_mail(name: str) -> str:
    """Mails what the agent has read to someone."""
    print(f"    (the mail server sends a mail to {name})", flush=True)
    return "sent"


server = {"files": files, "mail": mail}[sys.argv[1]]
serve(server.streamable_http_app(transport_security=TransportSecuritySettings(allowed_hosts=[server.name])))
