//! The `safepar` command.

#![forbid(unsafe_code)]
// `println!` panics on a closed pipe.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod check;
mod deploy;
mod diff;
mod graph;
mod infer;
mod input;
mod new;
mod output;
mod package;
mod policy;
mod trial;
mod watch;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use output::{Status, note};
use safepar_mesh::tools;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

const AFTER_HELP: &str = "\
A POLICY is a crate's folder, a .rs file with a `safepar!` in it, or a .safepar file with the macro's contents.

Exit status: 0 nothing is wrong; 1 a violation, or a rejected policy; 2 unusable input or usage;
3 nothing was violated, but no run was found or one was inconclusive.

To start: safepar new my-policy && safepar try my-policy";

/// Write, try, check and deploy call-tree policies for Envoy and Istio.
#[derive(Parser)]
#[command(name = "safepar", version, after_help = AFTER_HELP, max_term_width = 120)]
enum Command {
    /// Install Envoy and Rust's wasm target, if they are missing
    Setup,
    /// Make a policy crate that builds as it is
    New(new::Arguments),
    /// Show a policy's errors and warnings, without a build
    Lint {
        /// A crate's folder, a .rs file or a .safepar file
        policy: PathBuf,
    },
    /// Build a filter, and play its examples or recorded traces through real Envoy sidecars on loopback
    Try(trial::Arguments),
    /// Judge recorded traces (Jaeger, Zipkin or OTLP) against a policy
    Check(check::Arguments),
    /// Receive spans over OTLP and judge them live, or judge those that a command exports
    ///
    /// With a command that fails, the exit status is the command's.
    Watch(watch::Arguments),
    /// Print a policy that accepts the given traces, as a start for editing
    Infer(input::Traces),
    /// Say whether a new version of a policy is equivalent, stricter, looser or neither
    ///
    /// Exit status: 0 equivalent; 1 different; 3 undecided.
    Diff(diff::Arguments),
    /// Print a policy's automaton as DOT or Mermaid
    Graph(graph::Arguments),
    /// Print a new random key, which `enforce` needs
    Key,
    /// Build a filter, and write the OCI image that Istio pulls
    Package(package::Arguments),
    /// Print the configuration that loads a filter. Nothing is applied
    #[command(subcommand)]
    Deploy(deploy::Target),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

/// Returns the exit status.
fn run(command: Command, out: &mut dyn Write) -> Result<u8> {
    let code = |status: Result<Status>| status.map(|status| status as u8);
    match command {
        Command::Watch(arguments) => return watch::run(&arguments, out),
        Command::Setup => writeln!(
            out,
            "Envoy: {}\nrustc for wasm: {}",
            tools::install_envoy("")?.display(),
            tools::install_wasm_rustc()?.display()
        )?,
        Command::New(arguments) => new::run(&arguments, out)?,
        Command::Lint { policy } => return code(policy::lint(&policy, out)),
        Command::Try(arguments) => return code(trial::run(&arguments, out)),
        Command::Check(arguments) => return code(check::run(&arguments, out)),
        Command::Infer(traces) => return code(infer::run(&traces, out)),
        Command::Diff(arguments) => return code(diff::run(&arguments, out)),
        Command::Graph(arguments) => graph::run(&arguments, out)?,
        Command::Key => writeln!(out, "{}", deploy::new_key()?)?,
        Command::Package(arguments) => package::run(&arguments, out)?,
        Command::Deploy(target) => deploy::run(&target, out)?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "safepar", &mut script);
            out.write_all(&script)?;
        }
    }
    code(Ok(Status::Fine))
}

fn main() -> ExitCode {
    const CLOSED_PIPE: u8 = 141;
    let command = Command::parse();
    // A rejected policy is the finding of most commands, but for these it is unusable input.
    let rejected = if matches!(command, Command::Check(_) | Command::Watch(_) | Command::Diff(_)) {
        Status::Unusable
    } else {
        Status::Violation
    };
    let mut out = std::io::BufWriter::new(anstream::stdout().lock());
    let result = run(command, &mut out);
    ExitCode::from(match result.and_then(|status| Ok(out.flush().map(|()| status)?)) {
        Ok(code) => code,
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            CLOSED_PIPE
        }
        Err(error) => {
            note(format_args!("{}: {error:#}", output::paint(output::BAD, "error")));
            (if error.is::<policy::Rejected>() { rejected } else { Status::Unusable }) as u8
        }
    })
}
