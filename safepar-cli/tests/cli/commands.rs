use crate::*;

#[test]
fn lint_shows_both_places_in_the_source_and_fails_only_on_errors() {
    let folder = Folder::new();
    folder.write("c/src/lib.rs", "mod inner;");
    folder.write(
        "c/src/inner.rs",
        "// é\nsafepar_macros::safepar! {\n    api r, a;\n    policy p = r { par { a >= 2 }; a };\n}",
    );
    let output = folder.run("safepar lint c");
    assert_eq!(output.status, 1);
    for part in [
        "--> c/src/inner.rs:4:36",
        "4 |     policy p = r { par { a >= 2 }; a };",
        "this is the other reading",
        "`r { par { a, a }; a }`",
        "= help:",
    ] {
        assert!(output.err.contains(part), "{part}: {}", output.err);
    }
    let output = Folder::with_policy("api r, spare; policy p = r;").run("safepar lint p.safepar");
    assert!(output.status == 0 && output.err.starts_with("warning: `spare` is never used"), "{output:?}");
}

#[test]
fn graph_draws_every_state_and_transition_in_both_notations() {
    let folder = Folder::new();
    let dot = folder.run("safepar graph $FILTERS/quorum").succeeded();
    assert!(dot.contains("quorum: 6 states, 3 bits, 7 transitions") && dot.contains("join arm 0 >= 2, .."), "{dot}");
    assert_eq!((dot.matches("peripheries").count(), dot.matches(" -> ").count()), (6, 1 + 7));
    let mermaid = folder.run("safepar graph $FILTERS/quorum --format mermaid").succeeded();
    assert_eq!((mermaid.matches("((\"").count(), mermaid.matches(">|").count()), (6, 7), "{mermaid}");
    assert_eq!(
        folder.run("safepar graph $FILTERS/bounded-calls --name shallow").succeeded().matches("subgraph").count(),
        1
    );
    assert!(folder.run("safepar graph $FILTERS/quorum --name x").err.contains("the policies are: quorum"));
}

#[test]
fn diff_shows_an_execution_for_each_direction_or_says_that_it_cannot() {
    let folder = Folder::new();
    let diff = |old: &str, new: &str| {
        for (name, body) in [("old", old), ("new", new)] {
            folder.write(name, format!("api r, a, b;\npolicy p = r {{ {body} }};"));
        }
        folder.run("safepar diff old new")
    };
    let output = diff("par { a == 1, b == 1 }", "a; b+");
    assert_eq!((output.status, output.out.lines().next()), (1, Some("p: neither")));
    assert_eq!(output.out.matches("Only the").count(), 2);
    assert!(
        output.out.contains("`p` is violated (count) at `b`: 2 of exactly 1 b\n  old:2: policy p"),
        "{}",
        output.out
    );
    assert!(diff("par { a in 1..=2 }; b", "a; a?; b").out.contains("a (while a is out)   <-- at fault"));
    assert_eq!(diff("a; a*; b", "a+; b"), Output { status: 0, out: "p: equivalent\n".to_owned(), err: String::new() });
    let undecided = diff("par { (a; b) >= 0 }", "par { (a; b) >= 0 }?");
    assert!(undecided.status == 3 && undecided.out.starts_with("p: undecided\n  Cannot decide"), "{undecided:?}");
}

#[test]
fn every_command_has_help_and_completions() {
    let folder = Folder::new();
    let scripts = ["bash", "zsh", "fish"].map(|shell| folder.run(&format!("safepar completions {shell}")).succeeded());
    for command in
        ["setup", "new", "lint", "try", "check", "infer", "diff", "graph", "key", "package", "deploy", "completions"]
    {
        assert!(
            folder.run(&format!("safepar {command} --help")).succeeded().contains(&format!("Usage: safepar {command}"))
        );
        assert!(scripts.iter().all(|script| script.contains(command)));
    }
    assert_eq!(folder.run("source <(safepar completions bash); COMP_WORDS=(safepar inf); COMP_CWORD=1; _safepar safepar inf safepar; echo $COMPREPLY").out, "infer\n");
    assert_eq!(folder.run("safepar check only-a-policy").status, 2);
}

#[test]
fn a_terminal_gets_colour_and_progress_and_no_color_is_obeyed() {
    let folder = Folder::with_policy("api a; policy p = a;");
    folder.check(Format::Otlp, &[Span::new(1, 0, "a", "server", 0, 1)]);
    let on_terminal = |environment| {
        folder.run(&format!("env -u NO_COLOR -u CI TERM=xterm {environment} script -qec 'safepar check p.safepar t.json' /dev/null </dev/null")).succeeded()
    };
    let (coloured, plain) = (on_terminal(""), on_terminal("NO_COLOR=1"));
    assert!(coloured.contains("\u{1b}[32m1 accepted") && coloured.contains("reading "), "{coloured:?}");
    assert!(plain.contains("p: 1 accepted") && !plain.contains("\u{1b}[0m"), "{plain:?}");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let folder = Folder::with_policy("api a; policy p = a;");
    folder.check(Format::Otlp, &[Span::new(1, 0, "a", "server", 0, 1)]);
    for command in [
        "check p.safepar t.json",
        "check p.safepar t.json --format json",
        "infer t.json",
        "graph p.safepar",
        "completions zsh",
        "key",
        "lint gone",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let status = folder
            .shell(&format!("exec safepar {command}"))
            .stdout(writer.try_clone().unwrap())
            .stderr(writer)
            .status()
            .unwrap();
        assert_eq!(status.code(), Some(if command == "lint gone" { 2 } else { 141 }), "{command}");
    }
}

#[test]
fn new_refuses_to_overwrite_and_missing_tools_are_explained() {
    let folder = with_tools();
    folder.run("safepar new mine; safepar lint mine").succeeded();
    for (line, message) in [
        ("safepar new mine", "exists already"),
        ("safepar new 'My Policy'", "cannot be a crate's name"),
        ("safepar try .", "`safepar new` makes one"),
        ("SAFEPAR_ENVOY=/nowhere safepar try mine", "run `safepar setup`"),
        ("RUSTC=false XDG_CACHE_HOME=/nowhere safepar package mine", "rustup target add wasm32-wasip1"),
        ("safepar deploy istio mine --mode enforce", "safepar key > "),
    ] {
        let output = folder.run(line);
        assert!(output.status == 2 && output.err.contains(message), "{line}: {output:?}");
    }
}
