//! The policy of `examples/agent`.

safepar_macros::safepar! {
    api ask { service: "agent", method: POST, path: "/ask" }
    api vet { service: "guard", path: "/vet/{tool}" }

    // A real agent also calls its model, as often as it likes.
    api model { external }
    ignore model;

    // A server checks these headers against the body only in this version of MCP.
    api discover {
        service: ["files", "mail"],
        header: "mcp-protocol-version" = "2026-07-28",
        header: "mcp-method" = "server/discover",
    }
    api list_tools {
        service: ["files", "mail"],
        header: "mcp-protocol-version" = "2026-07-28",
        header: "mcp-method" = "tools/list",
    }
    api read_public {
        service: "files",
        header: "mcp-protocol-version" = "2026-07-28",
        header: "mcp-method" = "tools/call",
        header: "mcp-name" = "read_public",
        header: "mcp-name" = "{tool}",
    }
    api read_private {
        service: "files",
        header: "mcp-protocol-version" = "2026-07-28",
        header: "mcp-method" = "tools/call",
        header: "mcp-name" = "read_private",
        header: "mcp-name" = "{tool}",
    }
    api send_mail {
        service: "mail",
        header: "mcp-protocol-version" = "2026-07-28",
        header: "mcp-method" = "tools/call",
        header: "mcp-name" = "send_mail",
        header: "mcp-name" = "{tool}",
    }
    ignore discover, list_tools;

    // Nothing else reaches a tool server: no other spelling of a name, and no call without its context.
    api tool_server { service: ["files", "mail"] }
    protect tool_server;

    let run = (read_public | read_private | send_mail)(tool) { .. };

    /// At most five vettings. Each that says yes allows one call, of the tool with that name.
    policy vetted = ask { par { vet(tool) { .. } -> { ok => run?, err => () } <= 5 } };

    /// No mail once a private file has been read.
    policy no_leak = ask { .. without read_private; (read_private; .. without send_mail)? };

    accept vetted: ask { vet(tool: "read_public"); read_public; vet(tool: "erase") -> err };
    accept vetted: ask { model; vet(tool: "send_mail") { model }; vet(tool: "read_public"); read_public { _ } };
    reject vetted: ask { vet(tool: "read_public"); send_mail };
    accept no_leak: ask { vet(tool: "send_mail"); send_mail; vet(tool: "read_private"); read_private };
    reject no_leak: ask { vet(tool: "read_private"); read_private; vet(tool: "send_mail"); send_mail };
}
