use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::config::module_filter;
use safepar_mesh::{Options, Service, tools};
use serde_json::json;

/// No `service`, no `direction`, an empty `vm_id`, workloads called `…-v1`, and filters by discovery.
#[tokio::test]
async fn the_filter_works_in_a_sidecar_as_istio_sets_one_up_on_the_oldest_and_newest_envoy() -> Result<()> {
    let module = Host::Wasm.filter("bookinfo")?;
    // Istio passes every number as a double.
    let settings =
        settings("enforce", json!({ "context": ["tracestate", "request_id"], "max_runs": 512.0, "run_timeout": 30.0 }));
    let service =
        |name| Service::new(name, |direction| vec![module_filter(direction, &module, &settings, "FAIL_RELOAD")]);
    let mut services = ["productpage", "details", "reviews", "ratings"].map(service);
    services[1].aliases.push("books.example.com".to_owned());
    services[3].aliases.push("details.elsewhere".to_owned());
    for series in ["1.36", "1.40"] {
        let options = Options {
            istio_namespace: Some("bookinfo".to_owned()),
            reloadable: true,
            forwarded: vec!["x-request-id"],
            ..Options::new(tools::install_envoy(series)?)
        };
        let mesh = Mesh::start(&options, &services).await?;
        let page = |script| at("/productpage", script);
        let calling = |service, host: &'static str, script| {
            page(script).with(service, |call| call.request.authority = Some(host.to_owned()))
        };
        assert_eq!(
            play(&mesh, &page("productpage { details; reviews { ratings } }")).await?,
            "200 product_page=accepted"
        );
        assert_eq!(
            play(&mesh, &page("productpage { details { ratings }; reviews }")).await?,
            "403 product_page=violated !ratings !reviews"
        );
        // The cluster says who is called, whatever the host.
        assert_eq!(
            play(&mesh, &calling("details", "books.example.com", "productpage { details; reviews }")).await?,
            "200 product_page=accepted"
        );
        assert_eq!(
            play(&mesh, &calling("ratings", "details.elsewhere", "productpage { ratings }")).await?,
            "403 product_page=violated !ratings"
        );
        pool_empties(&mesh).await?;
    }
    Ok(())
}
