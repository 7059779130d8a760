use crate::{compiled, errors};
use safepar_compiler::execution::{Recorded, Request};
use safepar_runtime::request::{ServiceName, Target};

fn classify(apis: &str, namespace: Option<&str>, request: &str) -> &'static str {
    let rules = compiled(&format!("{apis} api root; policy p = root;")).rules;
    let [host, method, path] = request.split(' ').collect::<Vec<_>>()[..] else { panic!() };
    let api = rules
        .classify(&ServiceName::parse(host.as_bytes(), namespace), Target::new(method.as_bytes(), path.as_bytes()));
    rules.api(api).map_or("_", |api| api.name)
}

fn request(path: &str, headers: &[&str]) -> Request {
    let headers = headers.iter().map(|value| ("x-h", value.as_bytes().to_vec())).collect();
    Request { host: "s".to_owned(), method: "GET", path: path.to_owned(), headers }
}

#[test]
fn the_more_specific_api_wins_in_any_order_of_declaration() {
    let mut apis = [
        r#"api any { service: "db" }"#,
        r#"api rows { service: "db", path: "/rows/{*rest}" }"#,
        r#"api row { service: "db", path: "/rows/{id}" }"#,
        r#"api drop { service: "db", method: DELETE, path: "/rows/{id}" }"#,
    ];
    for _ in 0..2 {
        apis.reverse();
        for (request, api) in [
            ("db DELETE /rows/7", "drop"),
            ("DB.shop.svc.cluster.local:80 delete //rows/./7?x", "drop"),
            ("db GET /rows/7", "row"),
            ("db GET /rows/7/cells", "rows"),
            ("db GET /rows", "rows"),
            ("db GET /rows/../admin", "any"),
            ("db2 GET /rows/7", "_"),
        ] {
            assert_eq!(classify(&apis.concat(), None, request), api, "{request}");
        }
    }
}

#[test]
fn an_encoded_slash_does_not_slip_past_a_path() {
    let apis = r#"api any { service: "db" } api drop { service: "db", path: "/rows/{id}" }"#;
    assert_eq!(classify(apis, None, "db GET /rows/a%2Fb"), "drop");
    assert_eq!(classify(apis, None, "db GET /rows%2Fa"), "drop");
}

#[test]
fn a_namespace_narrows_a_service() {
    let apis = r#"api live { service: "db.prod" } api stripe { service: "stripe.com", external }"#;
    for (namespace, host, api) in [
        (Some("prod"), "db", "live"),
        (Some("test"), "db", "_"),
        (Some("test"), "db.prod.svc", "live"),
        (None, "db", "live"),
        (None, "db.test", "_"),
        (None, "stripe", "_"),
        (Some("prod"), "Stripe.com:443", "stripe"),
    ] {
        assert_eq!(classify(apis, namespace, &format!("{host} GET /")), api, "{host} in {namespace:?}");
    }
}

#[test]
fn only_apis_that_cross_are_an_error() {
    let crossing = |a: &str, b: &str| {
        !errors(&format!("api a {{ service: \"s\", {a} }} api b {{ service: \"s\", {b} }} policy p = a;")).is_empty()
    };
    assert!(crossing("method: GET", "path: \"/x\""));
    assert!(crossing("path: \"/x/{a}\"", "path: \"/{b}/y\""));
    assert!(crossing("path: \"/a%62\"", "path: \"/ab/\""));
    assert!(crossing("", "path: \"/{*all}\""));
    assert!(!crossing("path: \"/x/{a}\"", "path: \"/x\""));
    assert!(!crossing("method: GET", "method: PUT, path: \"/x\""));
}

#[test]
fn an_api_may_have_several_hosts_and_methods() {
    let apis = r#"api db { service: ["db", "db-headless.shop"] } api read { service: "db", method: GET | HEAD }
        api get { service: "db", method: GET } api stripe { service: "*.stripe.com", external }
        api files { service: "*.files.stripe.com", external } api charge { service: "api.stripe.com", external }
        api job { service: "jobs", path: "/{id}" } api cancel { service: "jobs", path: "/{id}:cancel" }"#;
    for (request, api) in [
        ("db-headless.shop.svc PUT /", "db"),
        ("db-headless.test PUT /", "_"),
        ("db HEAD /", "read"),
        ("db GET /", "get"),
        ("a.b.svc.Stripe.com.:443 GET /", "stripe"),
        ("a.files.stripe.com GET /", "files"),
        ("api.stripe.com GET /", "charge"),
        ("stripe.com GET /", "_"),
        ("notstripe.com GET /", "_"),
        ("jobs POST /7%3Acancel", "cancel"),
        ("jobs POST /:cancel", "job"),
        ("jobs POST /7:cancels", "job"),
    ] {
        assert_eq!(classify(apis, None, request), api, "{request}");
    }
}

#[test]
fn a_condition_that_servers_would_read_differently_is_a_doubt() {
    let source = r#"api s; api drop { service: "s", query: "do" = "drop all" } policy p = s;"#;
    let by_query = [
        ("/?x=1&do=drop+all", "drop"),
        ("/?%64o=drop%20all&do=drop+all#x", "drop"),
        ("/?do=drop", "s"),
        ("/?redo=drop+all", "s"),
        ("/#?do=drop+all", "s"),
        ("/?do=list&do=drop+all", "s?"),
        ("/?do=drop+all&do", "s?"),
        ("/?x=1;do=drop+all", "s?"),
        ("/?do=drop+all;x", "s?"),
    ];
    let by_header = [
        (&[" drop all"][..], "drop"),
        (&["drop all"; 2], "drop"),
        (&["Drop all"], "s"),
        (&["x", "drop all"], "s?"),
        (&["x, drop all"], "s?"),
    ];
    let read = |source: &str, request: Request| {
        let rules = compiled(source).rules;
        format!(
            "{}{}",
            rules.apis[request.classify(rules).index()].name,
            "?".repeat(request.particulars(rules).doubts.len())
        )
    };
    for (path, expected) in by_query {
        assert_eq!(read(source, request(path, &[])), expected, "{path}");
    }
    for (headers, expected) in by_header {
        assert_eq!(
            read(&source.replace(r#"query: "do""#, r#"header: "X-H""#), request("/", headers)),
            expected,
            "{headers:?}"
        );
    }
}

#[test]
fn a_value_is_the_same_however_it_is_spelt() {
    let text = |text: &str| Recorded::Text(text.into());
    for (field, path, headers, expected) in [
        (r#"path: "/a/{v}""#, "/x/..//a;p=1/%37+%3B/?q", &[][..], text("7+;")),
        (r#"path: "/a/{v}""#, "/a/7;8", &[], Recorded::Conflicting),
        (r#"path: "/a/{v}""#, "/a/6;8/../7", &[], text("7")),
        (r#"path: "/a/{v}""#, "/a/b%2Fc", &[], text("b/c")),
        (r#"path: "/a/{v}""#, "/a/b%2F", &[], Recorded::Conflicting),
        (r#"path: "/{v}:go""#, "/7%3ago", &[], text("7")),
        (r#"path: "/a/{*v}""#, "//a/b/%63", &[], text("b/c")),
        (r#"path: "/a/{*v}""#, "/a/b//c", &[], Recorded::Conflicting),
        (r#"path: "/a/{*v}""#, "/a/b/", &[], Recorded::Conflicting),
        (r#"path: "/a/{*v}""#, "/a/b;x/c", &[], Recorded::Conflicting),
        (r#"path: "/{*v}""#, "/b/c", &[], text("b/c")),
        (r#"query: "v" = "{v}""#, "/?v=1;x=2", &[], Recorded::Conflicting),
        (r#"header: "x-h" = "{v}""#, "/", &["1,2"], Recorded::Conflicting),
        (r#"path: "/{*v}""#, "/", &[], text("")),
        (r#"query: "v" = "{v}""#, "/?v=a+%2B&v=%61%20%2b", &[], text("a +")),
        (r#"query: "v" = "{v}""#, "/?v=1&v=2", &[], Recorded::Conflicting),
        (r#"query: "v" = "{v}""#, "/?x;v=1", &[], Recorded::Conflicting),
        (r#"query: "v" = "{v}""#, "/?v=", &[], Recorded::Missing),
        (r#"header: "x-h" = "{v}""#, "/", &[" %37 "], text("%37")),
        (r#"header: "x-h" = "{v}""#, "/", &["1", "2"], Recorded::Conflicting),
    ] {
        let rules = compiled(&format!("api s {{ {field} }} policy p = s(v);")).rules;
        assert_eq!(request(path, headers).particulars(rules).values[0].1, expected, "{field} {path} {headers:?}");
    }
}
