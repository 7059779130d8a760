//! The command whose spans are watched.

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};
use tokio::process::{Child, Command};

/// `keeps_stdout` is false where that is for JSON lines alone.
pub fn start(words: &[OsString], mut receiver: SocketAddr, keeps_stdout: bool) -> Result<Option<Child>> {
    let [program, arguments @ ..] = words else { return Ok(None) };
    if receiver.ip().is_unspecified() {
        receiver.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let mut command = Command::new(program);
    command.args(arguments).kill_on_drop(true).stdout(if keeps_stdout {
        Stdio::inherit()
    } else {
        std::io::stderr().into()
    });
    // An endpoint for traces alone would win, and it cannot be written so that both protocols take it.
    command
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{receiver}"))
        .env_remove("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT");
    for signal in ["", "TRACES_"] {
        command.env(format!("OTEL_EXPORTER_OTLP_{signal}INSECURE"), "true");
        for setting in ["CERTIFICATE", "CLIENT_KEY", "CLIENT_CERTIFICATE"] {
            command.env_remove(format!("OTEL_EXPORTER_OTLP_{signal}{setting}"));
        }
    }
    if std::env::var_os("OTEL_TRACES_EXPORTER").is_none() {
        command.env("OTEL_TRACES_EXPORTER", "otlp");
    }
    command.spawn().map(Some).with_context(|| format!("cannot run `{}`", program.display()))
}

pub fn pass_on(child: &Child, signal: Signal) {
    if let Some(process) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
        kill_process(process, signal).ok();
    }
}

/// As a shell gives it.
pub fn exit_code(status: ExitStatus) -> u8 {
    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
}
