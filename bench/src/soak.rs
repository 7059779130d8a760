//! Many valid, invalid and aborted requests at once. It fails on a wrong verdict, on growth, or on a leaked slot.

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use safepar_envoy_tests::{fixture, options, pool_empties, services, settings};
use safepar_mesh::{Mesh, Options, Script};
use std::time::{Duration, Instant};

const POLICY: &str =
    "api console, auth, run, db; policy p = console { par { auth { db? } -> ok >= 2, .. }; run { db? } };";
const AT_A_TIME: usize = 200;
const WORKERS: usize = 4;
const TIME_LIMIT: Duration = Duration::from_secs(3600);
/// The filter reports its memory once a second.
const REPORTING: Duration = Duration::from_millis(2500);

const MIX: [(&str, &str); 10] = [
    ("console { auth * 2; run }", "accepted"),
    ("console { auth * 2 | auth -> 503; run { db } }", "accepted"),
    ("console { auth { db } | auth; run }", "accepted"),
    ("console { auth * 2 | auth { run }; run } -> 500", "accepted"),
    ("console { auth | auth -> 403; run }", "violated"),
    ("console { auth * 2 }", "violated"),
    ("console { auth * 2; run { auth } }", "violated"),
    ("console { run } -> abort", "violated"),
    ("console { auth * 2 } -> abort", "inconclusive"),
    ("console { auth | auth { db -> abort } -> abort } -> abort", "inconclusive"),
];

async fn send(mesh: &Mesh, scripts: &[Script], requests: usize) -> Result<()> {
    let request = async |index: usize| {
        let (played, (text, verdict)) = (mesh.play(&scripts[index % scripts.len()]).await?, MIX[index % MIX.len()]);
        let found = played[0].reply.as_ref().map(|reply| reply.verdict("p"));
        let replies = || {
            played
                .iter()
                .map(|call| call.reply.as_ref().map(|reply| (reply.status, reply.body.clone())))
                .collect::<Vec<_>>()
        };
        ensure!(
            found == (!text.ends_with("abort")).then_some(Some(verdict)),
            "`{text}` got {found:?}, and not {verdict}: {:?}",
            replies()
        );
        Ok(())
    };
    stream::iter(0..requests).map(request).buffer_unordered(AT_A_TIME).try_collect().await
}

pub async fn run(quick: bool) -> Result<()> {
    let (warm_up, requests) = if quick { (200, 1000) } else { (5000, 200_000) };
    let services =
        services(&fixture("soak", POLICY)?, "console auth run db", &settings("enforce", serde_json::Value::Null));
    let mesh = Mesh::start(&Options { workers: WORKERS, ..options() }, &services).await?;
    let scripts = MIX.map(|(text, _)| Script::parse(text));
    // Thousands of resets make an HTTP/2 peer close the connection, and the valid requests on it with it.
    let second = scripts.clone().map(|script| if script.calls[0].aborted { script } else { script.over_http2() });
    let scripts = [scripts, second].concat();
    let memory = async || {
        tokio::time::sleep(REPORTING).await;
        anyhow::Ok(mesh.stat("memory_bytes").await? / services.len() as u64)
    };
    send(&mesh, &scripts, warm_up).await?;
    let (warm, start) = (memory().await?, Instant::now());
    tokio::time::timeout(TIME_LIMIT, send(&mesh, &scripts, requests)).await??;
    let seconds = start.elapsed().as_secs();
    pool_empties(&mesh).await?;
    println!(
        "{requests} requests after {warm_up} to warm up, {AT_A_TIME} at a time, {WORKERS} workers, in {seconds} s."
    );
    // The counters also have the verdicts of requests whose clients had gone.
    for verdict in ["accepted", "violated", "inconclusive"] {
        let expected =
            MIX.iter().filter(|(_, expected)| *expected == verdict).count() * (warm_up + requests) / MIX.len();
        let counted = mesh.stat(&format!("verdict.{verdict}")).await?;
        println!("{verdict}: {counted}, of {expected} expected.");
        ensure!(counted == expected as u64, "the count is wrong");
    }
    let last = memory().await?;
    println!("Module memory: {warm} bytes after warm-up, {last} at the end. Slots in use: 0.");
    ensure!(warm > 0 && warm == last, "the module's memory has changed");
    Ok(())
}
