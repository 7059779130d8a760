//! The benchmarks and the soak. Each prints the Markdown that `docs/performance.md` has.

mod build;
mod check;
mod load;
mod monitor;
mod overhead;
mod paper;
mod scaling;
mod soak;
mod spread;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Part {
    Overhead,
    Paper,
    Scaling,
    Monitor,
    Build,
    Check,
    Soak,
}

#[derive(Parser)]
struct Arguments {
    /// [default: all but the soak]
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
        parts = vec![Part::Overhead, Part::Paper, Part::Scaling, Part::Monitor, Part::Build, Part::Check];
    }
    for part in parts {
        println!("\n## {part:?}\n");
        match part {
            Part::Overhead => overhead::run(quick, &modules).await?,
            Part::Paper => paper::run(quick).await?,
            Part::Scaling => scaling::run(quick, &plot).await?,
            Part::Monitor => monitor::run(quick)?,
            Part::Build => build::run(quick)?,
            Part::Check => check::run(quick)?,
            Part::Soak => soak::run(quick).await?,
        }
    }
    Ok(())
}
