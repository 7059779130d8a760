use crate::{compiled, errors};
use safepar_runtime::request::ServiceName;

fn classify(apis: &str, namespace: Option<&str>, request: &str) -> &'static str {
    let rules = compiled(&format!("{apis} api root; policy p = root;")).rules;
    let [host, method, path] = request.split(' ').collect::<Vec<_>>()[..] else { panic!() };
    let api = rules.classify(&ServiceName::parse(host.as_bytes(), namespace), method.as_bytes(), path.as_bytes());
    rules.api(api).map_or("_", |api| api.name)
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
