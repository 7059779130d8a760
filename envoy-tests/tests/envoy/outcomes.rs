//! An answer's outcome is known even if what happened below it is not.

use crate::*;
use safepar_envoy_tests::*;

#[tokio::test]
async fn an_answer_that_fits_no_case_is_a_violation_whatever_was_lost_below_it() -> Result<()> {
    for setting in EITHER_SETTING {
        let mut services = services(&everyday()?, "front mid leaf", &enforcing(setting));
        services[2].inbound.clear();
        let mesh = Mesh::start(&options(), &services).await?;
        let refused = at("/guarded", "front { leaf -> 403; mid }");
        assert_eq!(summary(&refused, &mesh.play(&refused).await?), "403 guarded=violated !mid");
        assert_eq!(logged(&mesh, "front", "kind"), ["outcome"]);

        // A success without state is still a loss.
        let lost = at("/guarded", "front { leaf; mid }");
        let expected = if setting == "deny" { "403 guarded=inconclusive !mid" } else { "200 guarded=inconclusive" };
        assert_eq!(summary(&lost, &mesh.play(&lost).await?), expected);
    }
    Ok(())
}

#[tokio::test]
async fn a_dead_callee_is_an_error_that_refuses_nothing_valid() -> Result<()> {
    for setting in EITHER_SETTING {
        let mut mesh = mesh(&everyday()?, "front mid leaf", &enforcing(setting)).await?;
        mesh.sidecars.get_mut("leaf").unwrap().stop();
        for (path, script, expected) in [
            ("/retry", "front { leaf }", "200 retry=accepted"),
            // The second call's `err` is not named.
            ("/retry", "front { leaf; leaf }", "200 retry=inconclusive"),
            ("/strict", "front { leaf; leaf }", "200 strict=inconclusive"),
            ("/any", "front { leaf; mid }", "200 any=inconclusive"),
            ("/strict", "front { leaf; leaf; leaf }", "403 strict=violated !leaf"),
            ("/branching", "front { leaf; mid }", "403 branching=violated !mid"),
            ("/guarded", "front { leaf; mid }", "403 guarded=violated !mid"),
        ] {
            assert_eq!(play(&mesh, &at(path, script)).await?, expected, "{script} under {setting}");
        }
    }
    Ok(())
}
