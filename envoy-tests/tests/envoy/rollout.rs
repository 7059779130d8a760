//! New modules reach the filters one by one. Each reload meets requests at every point of their way.

use crate::*;
use anyhow::ensure;
use safepar_envoy_tests::*;
use safepar_mesh::Options;

/// The last release whose state and slots have another layout.
const RELEASE: &str = "fa28b96";
const APIS: &str = r#"api order { service: "front", path: "/order" } api mid, leaf, vault; protect vault;"#;
const OLD: &str = "policy order = order { mid { leaf -> ok; vault }; leaf };";
const NEW: &str = "policy order_2 = order { mid { leaf -> ok; vault; leaf? }; leaf };";
const SERVICES: [&str; 4] = ["front", "mid", "leaf", "vault"];

/// A name is a call by the innermost open request, and a number is that request's answer.
const VALID: &str = "front mid leaf 200 vault 200 200 leaf 200 200";
/// The last call of each must not reach its service, under either version.
const INVALID: [&str; 6] = [
    "vault",
    "front leaf",
    "front mid vault",
    "front mid leaf mid",
    "front mid leaf 403 vault",
    "front mid leaf 200 vault 200 200 leaf 200 leaf",
];

/// A request that can be stopped between any two of its events.
struct Walk {
    text: &'static str,
    done: usize,
    open: Vec<Open>,
    verdicts: String,
}

impl Walk {
    async fn go(&mut self, mesh: &Mesh, until: usize) -> Result<()> {
        let events: Vec<_> = self.text.split(' ').collect();
        for (index, event) in events.iter().enumerate().take(until).skip(self.done) {
            let (caller, request) =
                (self.open.last().map(|open| &open.visit), Request { path: "/order".to_owned(), ..Request::to(event) });
            if let Ok(status) = event.parse::<u16>() {
                let reply = self.open.pop().unwrap().finish(status).await?;
                ensure!(reply.status == status, "event {index} got {} {}", reply.status, reply.verdicts());
                self.verdicts = reply.verdicts().to_owned();
            } else if self.text != VALID && index + 1 == events.len() {
                ensure!(call(mesh, caller, &request).await? == 403, "the invalid call reached its service");
            } else {
                let open = Open::start(mesh, caller, &request).await.with_context(|| format!("event {index}"))?;
                self.open.push(open);
            }
            self.done = index + 1;
        }
        Ok(())
    }

    async fn close(mut self) -> Result<()> {
        while let Some(open) = self.open.pop() {
            open.finish(500).await?;
        }
        Ok(())
    }
}

type Order = Vec<(&'static str, &'static str)>;

fn each_sidecar(services: impl Iterator<Item = &'static str>, directions: [&'static str; 2]) -> Order {
    services.flat_map(|service| directions.map(|direction| (service, direction))).collect()
}

/// Callers first and inbound first, and the reverse.
fn both_orders() -> [Order; 2] {
    let forwards = each_sidecar(SERVICES.into_iter(), ["inbound", "outbound"]);
    [forwards.clone(), forwards.into_iter().rev().collect()]
}

/// Takes a mesh through the modules. Returns the verdicts of the valid requests, in the order of their reloads.
async fn roll_out(modules: &[PathBuf], order: &Order, setting: &str) -> Result<Vec<String>> {
    let (settings, mut verdicts) = (enforcing(setting), Vec::new());
    let services = services(&modules[0], &SERVICES.join(" "), &settings);
    let mesh = Mesh::start(&Options { reloadable: true, ..istio() }, &services).await?;
    for (step, module) in modules.iter().enumerate().skip(1) {
        for (service, direction) in order {
            let case = |text, stop| {
                format!(
                    "`{text}`, stopped at {stop} for module {step} at {service} {direction}, under {setting}, of {order:?}"
                )
            };
            let mut walks = Vec::new();
            for text in INVALID.into_iter().chain([VALID]) {
                for stop in (0..text.split(' ').count()).rev() {
                    let mut walk = Walk { text, done: 0, open: Vec::new(), verdicts: String::new() };
                    walk.go(&mesh, stop).await.with_context(|| format!("before the reload: {}", case(text, stop)))?;
                    walks.push((walk, stop));
                }
            }
            reload_one(&mesh, module, service, direction, &settings).await?;
            for (mut walk, stop) in walks {
                walk.go(&mesh, usize::MAX).await.with_context(|| case(walk.text, stop))?;
                verdicts.extend((walk.text == VALID).then(|| walk.verdicts.clone()));
                walk.close().await?;
            }
        }
    }
    pool_empties(&mesh).await?;
    Ok(verdicts)
}

fn module(declarations: &str) -> Result<PathBuf> {
    fixture("rolling", declarations)
}

#[tokio::test]
async fn unrelated_declarations_and_their_order_disturb_nothing() -> Result<()> {
    let larger = format!(
        r#"api archive, basket; outcome absent {{ status: 404 }} protect basket;
        policy archived = archive {{ basket -> absent; leaf }};
        {OLD} api vault, leaf, mid; protect vault; api order {{ service: "front", path: "/order" }}"#
    );
    let modules = [module(&format!("{APIS} {OLD}"))?, module(&larger)?];
    for setting in EITHER_SETTING {
        for order in both_orders() {
            let verdicts = roll_out(&modules, &order, setting).await?;
            assert!(verdicts.iter().all(|verdict| verdict == "order=accepted"), "{verdicts:?}");
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_changed_policy_is_added_under_a_new_name_and_then_the_old_one_is_removed() -> Result<()> {
    let modules = [OLD, &format!("{NEW} {OLD}"), NEW].map(|policies| module(&format!("{APIS} {policies}")).unwrap());
    for setting in EITHER_SETTING {
        for order in both_orders() {
            let verdicts = roll_out(&modules, &order, setting).await?;
            assert!(
                verdicts.iter().all(|verdict| verdict.contains("accepted") && !verdict.contains("violated")),
                "{verdicts:?}"
            );
            assert_eq!(verdicts.last().unwrap(), "order_2=accepted");
        }
    }
    Ok(())
}

#[tokio::test]
async fn the_last_release_is_upgraded_outbound_filter_first() -> Result<()> {
    let source = format!("{APIS} {OLD}");
    let modules = [fixture_at(RELEASE, "rolling", &source)?, Host::Wasm.fixture("rolling", &source)?];
    let directions = ["outbound", "inbound"];
    let orders = [
        each_sidecar(SERVICES.into_iter(), directions),
        each_sidecar(SERVICES.into_iter().rev(), directions),
        // As when one plugin is changed for the whole mesh, and then the other.
        directions.into_iter().flat_map(|direction| SERVICES.map(|service| (service, direction))).collect(),
    ];
    for setting in EITHER_SETTING {
        for order in &orders {
            let verdicts = roll_out(&modules, order, setting).await?;
            assert!(verdicts.iter().all(|verdict| !verdict.contains("violated")), "{verdicts:?}");
            assert_eq!(verdicts.last().unwrap(), "order=accepted");
        }
    }
    Ok(())
}
