//! A step is what its caller asked for, when the mesh routed it.

use crate::identity::{calling, cluster};
use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::{Options, Route};

#[tokio::test]
async fn a_step_is_what_was_asked_for_or_else_what_the_route_made_of_it() -> Result<()> {
    let routes = vec![
        Route { host: "catalog", prefix: "/", to: "catalog-v1", rewrite: "/" },
        Route { host: "inventory", prefix: "/api/", to: "inventory", rewrite: "/" },
        Route { host: "memo", prefix: "/", to: "cache", rewrite: "/" },
    ];
    let workloads = [("first-catalog", "catalog-v1"), ("inventory", "inventory"), ("cache", "cache")];
    let mesh = cluster(Options { routes, ..istio() }, "deny", &workloads).await?;
    for (path, target, expected) in [
        ("/browse", "catalog", "200 browse=accepted"),
        ("/browse", "inventory/api/stock", "200 browse=accepted"),
        ("/browse", "inventory/price", "200 browse=accepted"),
        ("/cached", "memo", "200 cached=accepted"),
        ("/browse", "catalog-v1", "403 browse=violated !catalog-v1"),
        ("/browse", "inventory/stock", "403 browse=violated !inventory"),
    ] {
        assert_eq!(play(&mesh, &calling(path, target)).await?, expected, "{target}");
    }
    // The pod that it was routed to is held to the step's body.
    assert_eq!(play(&mesh, &at("/browse", "front { catalog { leaf } }")).await?, "403 browse=violated !leaf");
    pool_empties(&mesh).await
}
