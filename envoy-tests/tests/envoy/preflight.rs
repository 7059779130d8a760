//! A browser's preflight has the path of a root, and any client can make a request look like one.

use crate::*;
use safepar_envoy_tests::*;

const PREFLIGHT: [(&str, &str); 2] = [("origin", "https://shop.example"), ("access-control-request-method", "POST")];

#[tokio::test]
async fn a_preflight_is_no_run_unless_it_makes_calls() -> Result<()> {
    for setting in EITHER_SETTING {
        let mesh = mesh(&everyday()?, "front mid leaf", &enforcing(setting)).await?;
        for (method, headers, script, expected) in [
            ("OPTIONS", &PREFLIGHT[..], "front", "200"),
            ("OPTIONS", &PREFLIGHT[..], "front { leaf; mid }", "200 guarded=accepted"),
            ("OPTIONS", &PREFLIGHT[..], "front { mid }", "403 guarded=violated !mid"),
            ("OPTIONS", &PREFLIGHT[..], "front { leaf }", "403 guarded=violated"),
            ("OPTIONS", &PREFLIGHT[..1], "front", "403 guarded=violated"),
            ("OPTIONS", &PREFLIGHT[1..], "front", "403 guarded=violated"),
            ("POST", &PREFLIGHT[..], "front", "403 guarded=violated"),
        ] {
            let (mut script, request) =
                (Script::parse(script), Request { method: method.to_owned(), ..front("/guarded") });
            script.calls[0].request =
                headers.iter().fold(request, |request, (name, value)| request.header(name, value));
            assert_eq!(play(&mesh, &script).await?, expected, "{method} {headers:?}");
        }
        for (verdict, count) in [("accepted", 1), ("violated", 5), ("inconclusive", 0)] {
            counts(&mesh, &format!("guarded.verdict.{verdict}"), count).await?;
        }
        pool_empties(&mesh).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_preflight_may_be_passed_on_but_a_service_cannot_make_one_up() -> Result<()> {
    let mesh = mesh(&everyday()?, "front mid leaf", &enforcing("deny")).await?;
    for (preflights, expected) in [(0.., "200 deep=inconclusive"), (1.., "403 deep=violated")] {
        let mut script = at("/deep", "front { mid }");
        for call in &mut script.calls[preflights] {
            let request = Request { method: "OPTIONS".to_owned(), ..call.request.clone() };
            call.request = PREFLIGHT.iter().fold(request, |request, (name, value)| request.header(name, value));
        }
        assert_eq!(play(&mesh, &script).await?, expected);
    }
    Ok(())
}
