//! What only the native module has. All other tests run against it too, with `SAFEPAR_TEST_HOST=native`.

use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::config::module_filter;
use safepar_mesh::{Options, Service, tools};

#[tokio::test]
async fn a_mesh_may_mix_both_hosts_in_each_envoy_that_has_dynamic_modules() -> Result<()> {
    let modules = [Host::Wasm.fixture("assorted", ASSORTED)?, Host::Native.fixture("assorted", ASSORTED)?];
    // The packaged Envoy 1.38 has no Wasm runtime.
    for (series, hosts) in [("1.38", [1, 1, 1]), ("1.39", [1, 0, 1]), ("1.40", [0, 1, 0]), ("1.40", [1, 0, 1])] {
        let names = ["front", "mid", "leaf"].into_iter().zip(hosts.map(|host| &modules[host]));
        let services: Vec<_> = names.map(|(name, module)| service(module, name, &enforcing("deny"))).collect();
        let mesh = Mesh::start(&Options::new(tools::install_envoy(series)?), &services).await?;
        for (script, expected) in [
            ("front { mid { leaf }; leaf }", "200 chain=accepted"),
            ("front { mid { leaf { mid } }; leaf }", "403 chain=violated !mid !leaf"),
            ("front { mid { leaf | leaf } }", "403 chain=violated !leaf"),
            ("front { mid }", "403 chain=violated"),
        ] {
            assert_eq!(play(&mesh, &at("/chain", script)).await?, expected, "{series} {script}");
        }
        assert_eq!(mesh.stat("wasmcustom.safepar.filter.assorted.slots").await?, 3 * 4096);
        pool_empties(&mesh).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_panic_ends_one_request_as_its_mode_says_and_is_counted() -> Result<()> {
    let module = Host::Native.fixture_crate("panicking", include_str!("../../fixtures/panicking.rs"))?;
    for (mode, status) in [("enforce", 503), ("audit", 200)] {
        let settings = settings(mode, json!({ "direction": "outbound" }));
        let outbound = vec![module_filter("safepar", &module, &settings, "")];
        let mesh = Mesh::start(&options(), &[Service { name: "a".to_owned(), outbound, ..Service::default() }]).await?;
        let root = Open::start(&mesh, None, &Request::to("a")).await?;
        for _ in 0..5 {
            assert_eq!(call(&mesh, Some(&root.visit), &Request::to("a")).await?, status);
        }
        if mode == "enforce" {
            let grpc = Request { http2: true, ..Request::to("a").header("content-type", "application/grpc") };
            assert_eq!(mesh.send(Some(&root.visit), &grpc)?.reply().await?.headers["grpc-status"], "14");
        }
        let panics = 5 + u64::from(mode == "enforce");
        assert_eq!((root.finish(200).await?.status, mesh.stat("panicking.panics").await?), (200, panics));
    }
    Ok(())
}
