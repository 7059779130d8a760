use crate::*;
use anyhow::Result;
use safepar_envoy_tests::{filter, python_tool, repository};
use safepar_mesh::{Client, Mesh, Options, Process, Script, Service, eventually, tools};

#[tokio::test]
async fn the_printed_envoy_configuration_serves_on_the_oldest_and_newest_envoy() -> Result<()> {
    let folder = with_tools();
    folder.run("safepar key > key; safepar key >> key").succeeded();
    for (mode, run_arrives, status) in [("audit", true, 200), ("enforce", false, 403), ("enforce --native", false, 403)]
    {
        let service = |name: &str| {
            let printed = folder
                .run(&format!("safepar deploy envoy $FILTERS/quorum --service {name} --mode {mode} --key-file key"))
                .succeeded();
            let filters: Value = serde_yaml_ng::from_str(&printed).unwrap();
            Service::new(name, |direction| vec![filters[direction].clone()])
        };
        let services = ["console", "auth", "run"].map(service);
        for series in [if mode.ends_with("native") { "1.38" } else { "1.36" }, "1.40"] {
            let mesh = Mesh::start(&Options::new(tools::install_envoy(series)?), &services).await?;
            assert_eq!(
                mesh.play(&Script::parse("console { auth * 2; run }")).await?[0].reply.as_ref().unwrap().status,
                200
            );
            let played = mesh.play(&Script::parse("console { auth; run }")).await?;
            assert_eq!((played[2].arrived.is_some(), played[0].reply.as_ref().unwrap().status), (run_arrives, status));
            assert_eq!([mesh.stat("verdict.accepted").await?, mesh.stat("verdict.violated").await?], [1, 1]);
        }
    }
    Ok(())
}

#[test]
fn the_istio_resources_fit_istios_schemas() -> Result<()> {
    let folder = Folder::new();
    let validate = format!(
        "'{}' '{}'",
        python_tool("python")?.display(),
        repository().join("envoy-tests/apps/validate_istio.py").display()
    );
    folder.run("safepar key > key").succeeded();
    for (flag, kind) in [("wasm-plugin", "WasmPlugin"), ("traffic-extension", "TrafficExtension")] {
        for (flags, strategy) in [
            ("", "FAIL_OPEN"),
            (
                "--mode enforce --key-file key -n shop --image oci://r.example/x:1 --context tracestate,request_id",
                "FAIL_RELOAD",
            ),
        ] {
            let printed = folder
                .run(&format!("safepar deploy istio $FILTERS/safe-delete --kind {flag} {flags} | tee out.yaml"))
                .succeeded();
            assert_eq!(
                [strategy, "mode: SERVER", "mode: CLIENT", "mode: audit"].map(|part| printed.matches(part).count()),
                [2, 1, 1, if flags.is_empty() { 2 } else { 0 }]
            );
            assert_eq!(folder.run(&format!("{validate} < out.yaml")).succeeded(), format!("{kind}\n{kind}\n"));
        }
        let waypoint =
            format!("safepar deploy istio $FILTERS/safe-delete --kind {flag} --mode enforce --waypoint shared");
        assert!(folder.run(&waypoint).succeeded().contains("kind: Gateway\n    name: shared"));
        assert_eq!(folder.run(&format!("{waypoint} | {validate}")).succeeded(), format!("{kind}\n"));
        for damage in ["s/phase: STATS/phase: LATE/", "s/failStrategy/failurePolicy/", "/url:/d"] {
            assert!(
                folder.run(&format!("sed '{damage}' out.yaml | {validate}")).err.contains("ValidationError"),
                "{damage}"
            );
        }
    }
    Ok(())
}

#[test]
fn the_image_is_the_same_each_time_and_skopeo_finds_the_module_in_it() -> Result<()> {
    let folder = with_tools();
    Output::of(Command::new(repository().join("scripts/get-package")).arg("skopeo")).succeeded();
    let printed = folder.run("safepar package $FILTERS/quorum; TZ=Asia/Tokyo safepar package $FILTERS/quorum -o again.tar; cmp quorum.tar again.tar").succeeded();
    let image: Value = serde_json::from_str(&folder.run("skopeo inspect oci-archive:quorum.tar").succeeded())?;
    assert!(printed.contains(image["Digest"].as_str().unwrap()));
    let layer = image["Layers"].as_array().unwrap().last().unwrap().as_str().unwrap().trim_start_matches("sha256:");
    let listing = folder
        .run(&format!(
            "skopeo --insecure-policy copy -q oci-archive:quorum.tar dir:copy; tar --utc -xzvvf copy/{layer}"
        ))
        .succeeded();
    assert!(listing.contains("1970-01-01 00:00 plugin.wasm"), "{listing}");
    assert!(std::fs::read(folder.path().join("plugin.wasm"))? == std::fs::read(filter("quorum")?)?);
    Ok(())
}

#[test]
fn deploy_catches_a_slip_in_a_mode_and_warns_of_bare_names_in_the_whole_mesh() {
    let folder = Folder::new();
    folder.run("safepar key > key").succeeded();
    let deploy = |flags: &str| folder.run(&format!("safepar deploy istio $FILTERS/vault --key-file key {flags}"));
    let printed = deploy("--mode enforce,protect_vault=audit").succeeded();
    for part in ["'*': enforce", "protect_vault: audit", "FAIL_RELOAD", "Istio 1.28 or later", "denies all HTTP"] {
        assert!(printed.contains(part), "{part}\n{printed}");
    }
    let slip = deploy("--mode protect_valut=enforce");
    assert!(slip.out.is_empty() && slip.err.contains("did you mean `protect_vault`?"), "{}", slip.err);
    assert!(deploy("-n istio-system").err.contains("every namespace: billing, gateway, vault"));
    assert!(!deploy("-n shop").err.contains("warning"));
}

#[test]
fn diff_says_which_changes_need_steps_to_roll_out() {
    let folder = Folder::new();
    let steps = |new: &str| {
        let old = "api a, b, c; policy p = a { b }; policy q = b { c };";
        let printed = folder.run(&format!("echo '{old}' > old; echo '{new}' > new; safepar diff old new")).out;
        printed
            .lines()
            .filter_map(|line| Some(line.strip_prefix("To roll out: `")?.split('`').next()?.to_owned()))
            .collect::<Vec<_>>()
    };
    assert_eq!(steps("api d, c, b, a; policy r = d; policy q = b { c }; policy p = a { b };"), [""; 0]);
    assert_eq!(steps("api a, b, c; protect c; policy p = a { b? }; policy q = b { c };"), ["p", "protect_c"]);
}

#[tokio::test]
async fn the_bootstrap_for_one_proxy_runs_as_it_is() -> Result<()> {
    let folder = with_tools();
    let status = |port: u16, host: &str| {
        let request = hyper::Request::get(format!("http://{host}/")).body(Vec::new().into()).unwrap();
        async move { anyhow::Ok(Client::new(port, false).fetch(request).await?.status) }
    };
    // Any server will do for the services, such as this Envoy's, which answers 404 for want of a route.
    let upstream = Mesh::behind_proxy(&Options::new(tools::install_envoy("")?), &[], Vec::new()).await?;
    let port = upstream.ports[Mesh::PROXY].outbound;
    for (series, flag) in [("1.36", ""), ("1.40", ""), ("1.38", "--native")] {
        let hosts = format!("gateway=127.0.0.1:{port},vault=localhost:{port},billing.corp.example=127.0.0.1:{port}");
        let output = folder.run(&format!(
            "safepar deploy envoy $FILTERS/vault --mode enforce --listen 127.0.0.1:0 --admin 127.0.0.1:0 {flag} --proxy {hosts}"
        ));
        assert!(
            output.err.contains("these APIs: billing\n")
                && output.err.contains("guards them: billing.corp.example.")
                && output.out.contains("same replica"),
            "{output:?}"
        );
        let (config, admin) = (folder.write("envoy.yaml", output.succeeded()), folder.write("admin", ""));
        let flags = ["--disable-hot-restart".into(), "-c".into(), config, "--admin-address-path".into(), admin.clone()];
        let mut envoy =
            Process::spawn([tools::install_envoy(series)?].into_iter().chain(flags), &folder.path().join("log"))?;
        let proxy = eventually("the proxy's port", async || {
            anyhow::ensure!(!envoy.has_exited(), "{}", envoy.log());
            let Ok(admin) = std::fs::read_to_string(&admin)?.parse::<std::net::SocketAddr>() else { return Ok(None) };
            let request = hyper::Request::get("http://admin/listeners").body(Vec::new().into())?;
            let listeners = Client::new(admin.port(), false).fetch(request).await?.body;
            Ok(String::from_utf8_lossy(&listeners).trim().rsplit(':').next().and_then(|port| port.parse().ok()))
        })
        .await?;
        assert_eq!([status(proxy, "vault:80").await?, status(proxy, "gateway").await?], [403, 404], "{series}");
    }
    let stats = upstream.sidecars[Mesh::PROXY].stats("http.outbound.downstream_rq_total").await?;
    assert_eq!(stats.values().sum::<u64>(), 3, "only the gateway's requests get through");
    Ok(())
}

#[test]
fn a_slip_in_the_hosts_of_one_proxy_is_named() {
    for (flags, message) in [
        ("--proxy vault", "expected HOST=ADDRESS:PORT"),
        ("--proxy vault=10.0.0.1", "has no port"),
        ("--proxy vault=http://10.0.0.1:80", "with no scheme"),
        ("--proxy vault=10.0.0.1:80 --context request_id", "cannot go by `request_id`"),
    ] {
        let output = Folder::new().run(&format!("safepar deploy envoy $FILTERS/vault {flags}"));
        assert!(output.status == 2 && output.err.contains(message), "{output:?}");
    }
}
