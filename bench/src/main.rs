//! The benchmarks and the soak. Each prints the Markdown that `docs/performance.md` has.

mod build;
mod check;
mod infer;
mod load;
mod monitor;
mod overhead;
mod paper;
mod proxy;
mod scaling;
mod soak;
mod spread;
mod values;
mod watch;
mod workers;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use safepar_envoy_tests::Host;
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Part {
    Overhead,
    Values,
    Proxy,
    Workers,
    Paper,
    Scaling,
    Monitor,
    Build,
    Check,
    Infer,
    Watch,
    Soak,
    Simulation,
}

#[derive(Parser)]
struct Arguments {
    /// [default: all but the soak and the simulation]
    parts: Vec<Part>,
    /// Run just enough to show that each part works. The figures mean nothing
    #[arg(long)]
    quick: bool,
    /// Where the plot of `scaling` goes
    #[arg(long, default_value = "target/scaling.svg")]
    plot: PathBuf,
    /// Another build of `filters/quorum` for `overhead` to compare, when tuning
    #[arg(long = "module", value_name = "FILE")]
    modules: Vec<PathBuf>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let Arguments { mut parts, quick, plot, modules } = Arguments::parse();
    if parts.is_empty() {
        parts = vec![
            Part::Overhead,
            Part::Values,
            Part::Proxy,
            Part::Workers,
            Part::Paper,
            Part::Scaling,
            Part::Monitor,
            Part::Build,
            Part::Check,
            Part::Infer,
            Part::Watch,
        ];
    }
    for part in parts {
        println!("\n## {part:?}\n");
        match part {
            Part::Overhead => overhead::run(quick, &modules).await?,
            Part::Values => values::run(quick).await?,
            Part::Proxy => proxy::run(quick).await?,
            Part::Workers => workers::run(quick).await?,
            Part::Paper => paper::run(quick).await?,
            Part::Scaling => scaling::run(quick, &plot).await?,
            Part::Monitor => monitor::run(quick)?,
            Part::Build => build::run(quick)?,
            Part::Check => check::run(quick)?,
            Part::Infer => infer::run(quick)?,
            Part::Watch => watch::run(quick).await?,
            Part::Soak => {
                for host in [Host::Wasm, Host::Native] {
                    soak::run(quick, host).await?;
                }
            }
            Part::Simulation => {
                let days = if quick { 1 } else { 1_000_000 / safepar_simulation::REQUESTS_A_DAY as u64 };
                println!("{:?}", safepar_simulation::days(0..days)?);
            }
        }
    }
    Ok(())
}
