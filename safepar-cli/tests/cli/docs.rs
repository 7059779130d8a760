use safepar_envoy_tests::repository;

/// The language and the text of each fenced block of a page.
pub fn blocks(page: &str) -> Vec<(String, String)> {
    let text = std::fs::read_to_string(repository().join(page)).unwrap();
    let fenced = text.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'));
    fenced.map(|(language, code)| (language.to_owned(), code.to_owned())).collect()
}

fn pages() -> Vec<String> {
    let names = std::fs::read_dir(repository().join("docs"))
        .unwrap()
        .map(|entry| format!("docs/{}", entry.unwrap().file_name().display()));
    names.filter(|name| name.ends_with(".md")).chain(["README.md".to_owned()]).collect()
}

#[test]
fn every_policy_in_the_docs_compiles_without_a_warning() {
    let policies: Vec<_> =
        pages().iter().flat_map(|page| blocks(page)).filter(|(language, _)| language == "rust").collect();
    for (_, code) in &policies {
        let compilation = safepar_compiler::compile_rust(code).unwrap_or_else(|| safepar_compiler::compile_text(code));
        assert!(compilation.diagnostics.is_empty(), "{code}\n{:#?}", compilation.diagnostics);
    }
    assert!(policies.len() > 10);
}

#[test]
fn every_link_in_the_docs_leads_somewhere() {
    for page in pages().iter().map(|page| repository().join(page)) {
        let text = std::fs::read_to_string(&page).unwrap();
        for link in text.split("](").skip(1).filter_map(|rest| rest.split(')').next()) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_anchor = || {
                std::fs::read_to_string(&target).unwrap().lines().any(|line| {
                    line.trim_start_matches('#').trim().to_lowercase().replace('\'', "").replace(' ', "-") == anchor
                })
            };
            assert!(target.exists() && (anchor.is_empty() || has_anchor()), "{}: {link}", page.display());
        }
    }
}

#[test]
fn the_front_page_shows_what_the_demo_prints() {
    let printed = crate::with_tools().run("safepar try $FILTERS/reviewed-delete --mode enforce").succeeded();
    let (_, shown) = blocks("README.md").into_iter().find(|(language, _)| language == "text").unwrap();
    assert!(printed.contains(&shown), "{printed}");
}

#[test]
fn the_commands_for_one_proxy_run() {
    let folder = crate::with_tools();
    folder.run("safepar new my-policy").succeeded();
    for (_, command) in blocks("docs/one-proxy.md").iter().filter(|(language, _)| language == "sh") {
        let output = folder.run(command);
        assert!(output.status == 0 && !output.err.contains("warning"), "{command}{output:?}");
    }
    assert!(["envoy.yaml", "safepar.yaml"].iter().all(|file| folder.path().join(file).is_file()));
}
