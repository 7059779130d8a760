//! Tells the wasm linker what a crate cannot say in Rust. Cargo passes it on to the policy crate.
//!
//! The SDK exports every callback. Envoy enters a module for each that is exported, and their code is a tenth of it.
//! `--wrap` takes them out of the exports. Only an object file can then export another function under such a name, so
//! this writes two, in the format of the WebAssembly tool conventions' `Linking.md`.

/// What follows `proxy_on_`, the number of parameters, and whether there is a result. All are `i32`.
type Callback = (&'static str, u8, bool);

const NEEDED: [Callback; 1] = [("delete", 1, false)];
const FOR_OTHER_FILTERS: [Callback; 16] = [
    ("done", 1, true),
    ("log", 1, false),
    ("request_body", 3, true),
    ("request_trailers", 2, true),
    ("http_call_response", 5, false),
    ("grpc_receive_initial_metadata", 3, false),
    ("grpc_receive", 3, false),
    ("grpc_receive_trailing_metadata", 3, false),
    ("grpc_close", 3, false),
    ("queue_ready", 2, false),
    ("foreign_function", 3, false),
    ("new_connection", 1, true),
    ("downstream_data", 3, true),
    ("downstream_connection_close", 2, false),
    ("upstream_data", 3, true),
    ("upstream_connection_close", 2, false),
];
/// These go through `filter/host/wasm/gaps.rs` on their way to the SDK.
const GUARDED: [&str; 3] = ["done", "log", "delete"];
/// Their calls go to `filter/host/wasm/pool.rs`, which leaves the global allocator to the user.
const ALLOCATOR: [&str; 3] = ["malloc", "free", "realloc"];

fn main() -> std::io::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    let variable = |name| std::env::var(name).unwrap_or_default();
    if variable("CARGO_CFG_TARGET_ARCH") != "wasm32" || variable("CARGO_FEATURE_PROXY_WASM").is_empty() {
        return Ok(());
    }
    // What this writes has absolute paths in it, so it must run again if the folder moves.
    println!("cargo::rerun-if-changed={}", std::env::current_exe()?.display());
    let [needed, optional, file] = ["needed.o", "optional.o", "arguments"].map(|name| variable("OUT_DIR") + "/" + name);
    std::fs::write(&needed, exporting(&NEEDED, &[&NEEDED[..], &FOR_OTHER_FILTERS].concat()))?;
    std::fs::write(&optional, exporting(&FOR_OTHER_FILTERS, &[]))?;
    // Like a library's, the second is linked only if something refers to it, as `add_filter!` does.
    let mut arguments = format!("\"{needed}\" --start-lib \"{optional}\" --end-lib");
    let callbacks = NEEDED.iter().chain(&FOR_OTHER_FILTERS).map(|(name, ..)| format!("proxy_on_{name}"));
    arguments.extend(callbacks.chain(ALLOCATOR.map(String::from)).map(|name| format!(" --wrap={name}")));
    if variable("DEBUG") == "false" {
        // The linker pads every call and address to five bytes unless it is told not to, which is a tenth of a module.
        arguments += " --compress-relocations --strip-debug";
    }
    // Cargo warns, in every build, of link arguments that are meant for a dependent. It does not warn of a library, and the
    // linker reads `-l @file` as `-l c` and the rest. But a library's name cannot have a colon, as paths on Windows do.
    if file.contains(':') {
        println!("cargo::rustc-link-arg-cdylib=@{file}");
    } else {
        println!("cargo::rustc-link-lib=dylib=@{file}");
        arguments.insert_str(0, "c ");
    }
    std::fs::write(file, arguments)
}

fn number(value: usize) -> Vec<u8> {
    if value < 0x80 { vec![value as u8] } else { [vec![value as u8 | 0x80], number(value >> 7)].concat() }
}

fn sized(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [&number(bytes.as_ref().len()), bytes.as_ref()].concat()
}

fn list(items: Vec<Vec<u8>>) -> Vec<u8> {
    [number(items.len()), items.concat()].concat()
}

/// An object that exports each callback, as a function `safepar_exports_NAME`. The linker also wants a definition of each
/// name that is `wrapped`, though nothing calls it.
fn exporting(callbacks: &[Callback], wrapped: &[Callback]) -> Vec<u8> {
    const I32: u8 = 0x7f;
    const LOCAL_GET: u8 = 0x20;
    const UNREACHABLE: u8 = 0;
    const END: u8 = 0x0b;
    const CALL_AND_END: [u8; 7] = [0x10, 0x80, 0x80, 0x80, 0x80, 0, END];
    const UNDEFINED: u8 = 0x10;
    const EXPORTED: u8 = 0x20;
    const CODE_SECTION: u8 = 4;

    let [mut types, mut imports, mut functions, mut exports, mut bodies, mut symbols, mut calls] = Default::default();
    let add = |list: &mut Vec<Vec<u8>>, parts: &[&[u8]]| list.push(parts.concat());
    let mut code_size = 1;
    for (import, &(name, parameters, has_result)) in (0u8..).zip(callbacks) {
        let defined = callbacks.len() as u8 + import;
        add(&mut types, &[&[0x60], &sized(vec![I32; parameters.into()]), &sized(vec![I32; has_result.into()])]);
        let callee = if GUARDED.contains(&name) { "safepar_on_" } else { "__real_proxy_on_" };
        add(&mut imports, &[&sized("env"), &sized(format!("{callee}{name}")), &[0, import]]);
        add(&mut functions, &[&[import]]);
        add(&mut exports, &[&sized(format!("proxy_on_{name}")), &[0, defined]]);
        add(&mut symbols, &[&[0, UNDEFINED, import]]);
        add(&mut symbols, &[&[0, EXPORTED, defined], &sized(format!("safepar_exports_{name}"))]);

        let arguments = (0..parameters).flat_map(|parameter| [LOCAL_GET, parameter]);
        let body = sized([0].into_iter().chain(arguments).chain(CALL_AND_END).collect::<Vec<_>>());
        code_size += body.len();
        add(&mut bodies, &[&body]);
        add(&mut calls, &[&[0], &number(code_size - CALL_AND_END.len() + 1), &[2 * import]]);
    }
    add(&mut functions, &[&[0]]);
    add(&mut bodies, &[&sized([0, UNREACHABLE, END])]);
    for (name, ..) in wrapped {
        add(&mut symbols, &[&[0, 0, 2 * callbacks.len() as u8], &sized(format!("__wrap_proxy_on_{name}"))]);
    }
    let sections = [
        (1, list(types)),
        (2, list(imports)),
        (3, list(functions)),
        (7, list(exports)),
        (10, list(bodies)),
        (0, [sized("linking"), vec![2, 8], sized(list(symbols))].concat()),
        (0, [sized("reloc.CODE"), vec![CODE_SECTION], list(calls)].concat()),
    ];
    sections
        .into_iter()
        .fold(b"\0asm\x01\0\0\0".to_vec(), |object, (id, bytes)| [object, vec![id], sized(bytes)].concat())
}
