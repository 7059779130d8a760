//! `safepar watch`.

mod command;
mod otlp;
mod server;
mod watcher;

use crate::check::findings::Findings;
use crate::check::{Format, Report};
use crate::input::{self, Clocks, nanoseconds};
use crate::output::{Status, count, note};
use crate::policy;
use anyhow::{Context, Result};
use rustix::process::Signal;
use safepar_traces::live::Pending;
use server::{Server, Work};
use std::ffi::OsString;
use std::io::{IsTerminal, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use tokio::net::TcpListener;
use tokio::process::Child;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc::Receiver;
use watcher::Watcher;

/// OTLP's own ports, for gRPC and for HTTP.
const DEFAULT_ADDRESSES: [&str; 2] = ["127.0.0.1:4317", "127.0.0.1:4318"];
const TICK: Duration = Duration::from_millis(20);
/// After the end, requests are taken until they pause, but no longer than this.
const LAST_CALL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Arguments {
    /// A crate's folder, a .rs file or a .safepar file
    policy: PathBuf,
    /// Where to take OTLP over HTTP and gRPC, and to serve /metrics; may be repeated [default: 127.0.0.1:4317 and
    /// 127.0.0.1:4318, or with a command a free port]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Vec<String>,
    /// Judge a trace once it has had no new span for this long. An SDK's batches are 5 s apart
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = nanoseconds)]
    quiet: i64,
    /// Ask senders to try again while this many spans wait. Each takes about 150 bytes
    #[arg(long, value_name = "N", default_value = "5000000")]
    max_spans: std::num::NonZeroUsize,
    #[command(flatten)]
    clocks: Clocks,
    #[command(flatten)]
    report: Report,
    /// Run this with OTEL_EXPORTER_OTLP_ENDPOINT set, judge all that it exports, and exit
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

async fn listen(arguments: &Arguments, server: &Server) -> Result<Vec<SocketAddr>> {
    let defaults = if arguments.command.is_empty() { &DEFAULT_ADDRESSES[..] } else { &["127.0.0.1:0"] };
    let given = arguments.listen.iter().map(String::as_str);
    let mut addresses = Vec::new();
    for address in given.chain(defaults.iter().copied().filter(|_| arguments.listen.is_empty())) {
        let listener = TcpListener::bind(address).await;
        let listener = listener
            .with_context(|| format!("cannot listen on {address}; `--listen HOST:PORT` chooses another address"))?;
        addresses.push(listener.local_addr()?);
        tokio::spawn(server.clone().serve(listener));
    }
    Ok(addresses)
}

/// Returns the exit code of the command, or 0.
async fn watch(arguments: &Arguments, watcher: &mut Watcher<'_>, out: &mut dyn Write) -> Result<u8> {
    let (server, mut work) = Server::new();
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let addresses = listen(arguments, &server).await?;
    let mut child = command::start(&arguments.command, addresses[0], arguments.report.format == Format::Text)?;
    for address in addresses.iter().filter(|_| child.is_none()) {
        note(format_args!("listening on http://{address} for OTLP over HTTP and gRPC, with metrics at /metrics"));
    }
    let mut ticks = tokio::time::interval(TICK);
    let code = loop {
        let signal = tokio::select! {
            Some(work) = work.recv() => { watcher.work(work); continue }
            _ = ticks.tick() => {
                // A command's spans may come in any order up to its end, so they wait as long as there is room.
                if watcher.is_live || watcher.pending.weight() > watcher.max_spans / 2 {
                    watcher.judge(Some(Instant::now()), out)?;
                }
                continue;
            }
            Some(status) = wait(&mut child) => break command::exit_code(status?),
            _ = interrupt.recv() => Signal::INT,
            _ = terminate.recv() => Signal::TERM,
        };
        match &child {
            None => break 0,
            // A terminal has sent it to the command already.
            Some(_) if signal == Signal::INT && std::io::stdin().is_terminal() => {}
            Some(child) => command::pass_on(child, signal),
        }
    };
    take_the_last(watcher, &mut work).await;
    Ok(code)
}

async fn wait(child: &mut Option<Child>) -> Option<std::io::Result<std::process::ExitStatus>> {
    Some(child.as_mut()?.wait().await)
}

async fn take_the_last(watcher: &mut Watcher<'_>, work: &mut Receiver<Work>) {
    let end = Instant::now() + LAST_CALL;
    while let Ok(Some(next)) = tokio::time::timeout(5 * TICK, work.recv()).await
        && Instant::now() < end
    {
        watcher.work(next);
    }
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<u8> {
    let policy = policy::load(&arguments.policy)?;
    let mut watcher = Watcher {
        pending: Pending::new(policy.program.rules, Duration::from_nanos(arguments.quiet as u64)),
        findings: Findings::new(&policy, arguments.clocks.tolerance),
        max_spans: arguments.max_spans.get(),
        format: arguments.report.format,
        is_live: arguments.command.is_empty(),
        tally: Default::default(),
    };
    let code = tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(watch(
        arguments,
        &mut watcher,
        out,
    ))?;
    watcher.judge(None, out)?;

    let Watcher { pending, findings, tally, .. } = &watcher;
    let services = tally.services.iter().map(|(name, spans)| (name.as_str(), *spans));
    let problems = [
        (pending.received == 0).then(|| "No span came. Is an OpenTelemetry SDK set up to export over OTLP, and does it flush before its process ends?".to_owned()),
        (pending.received > 0 && findings.runs() == 0).then(|| input::explain_no_run(policy.program.rules, services)),
        (pending.late > 0).then(|| format!("{} came too late to be judged: raise --quiet.", count(pending.late, "span"))),
        (tally.busy > 0).then(|| format!("{} had to be sent again, or else lost: raise --max-spans.", count(tally.busy, "request"))),
        (tally.rejected > 0).then(|| format!("{} could not be read.", count(tally.rejected, "request"))),
    ];
    let problems: Vec<_> = problems.into_iter().flatten().collect();
    arguments.report.sum_up(findings, &count(pending.received, "span"), &problems, out)?;
    problems.iter().for_each(note);
    Ok(match findings.status() {
        _ if code != 0 => code,
        _ if tally.rejected > 0 => Status::Unusable as u8,
        Status::Fine if !problems.is_empty() => Status::Inconclusive as u8,
        status => status as u8,
    })
}
