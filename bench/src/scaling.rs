//! Overhead against the number of calls in one request.

use crate::load::{Pace, Round, alternate, ensure_accepted, mesh_for, safepar};
use crate::spread::{Spread, table_head};
use anyhow::Result;
use plotters::prelude::*;
use safepar_envoy_tests::fixture;
use safepar_mesh::Script;
use std::path::Path;

const SHAPES: [&str; 2] = ["sequential", "parallel"];

/// The quorum policy, so that both shapes are valid: the root, then `auth` for all calls but the last.
fn script(shape: &str, calls: usize) -> Script {
    let auths = if shape == "parallel" { format!("auth * {};", calls - 2) } else { "auth; ".repeat(calls - 2) };
    Script::parse(&format!("console {{ {auths} run }}")).over_http2()
}

pub async fn run(quick: bool, plot: &Path) -> Result<()> {
    let (sizes, rounds, calls_per_round) =
        if quick { (&[5, 10][..], 1, 10) } else { (&[5, 10, 30, 100, 300, 1000][..], 21, 1000) };
    let (module, smallest) = (
        fixture("scaling", "api console, auth, run; policy p = console { par { auth -> ok in 2..=1000 }; run };")?,
        script("parallel", 5),
    );
    let (without, with) =
        (mesh_for(&smallest, |_, _| Vec::new()).await?, mesh_for(&smallest, safepar(&module, "enforce")).await?);
    let mut runs = 3 * calls_per_round;
    alternate(&[(&without, &smallest), (&with, &smallest)], 0, runs, Pace::AtATime(8)).await?;
    let mut series = [Vec::new(), Vec::new()];
    table_head(&["Shape", "Calls", "Added ms a request", "Added µs a call", "Added CPU, µs a call"]);
    for (shape, series) in SHAPES.into_iter().zip(&mut series) {
        for &calls in sizes {
            let (script, requests) = (script(shape, calls), calls_per_round.div_ceil(calls));
            let results =
                alternate(&[(&without, &script), (&with, &script)], rounds, requests, Pace::AtATime(1)).await?;
            runs += (rounds + 1) * requests;
            let added = |measure: &dyn Fn(&Round) -> f64| {
                results[0]
                    .iter()
                    .zip(&results[1])
                    .map(|(without, with)| measure(with) - measure(without))
                    .collect::<Spread>()
            };
            let latency = |round: &Round| round.latencies.iter().copied().collect::<Spread>().median();
            let (total, per_call) = (added(&latency).median(), added(&|round| latency(round) * 1e3 / calls as f64));
            println!("| {shape} | {calls} | {total:.2} | {per_call:.0} | {:.0} |", added(&|round| round.cpu));
            series.push((calls as f64, total));
        }
    }
    ensure_accepted(&with, runs).await?;
    draw(&series, plot)
}

fn draw(series: &[Vec<(f64, f64)>; 2], path: &Path) -> Result<()> {
    let page = SVGBackend::new(path, (720, 420)).into_drawing_area();
    page.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&page)
        .margin(20)
        .x_label_area_size(45)
        .y_label_area_size(60)
        .build_cartesian_2d((4.0..1300.0).log_scale(), (0.05..300.0).log_scale())?;
    let plain = |value: &f64| format!("{}", (value * 100.0).round() / 100.0);
    let mut mesh = chart.configure_mesh();
    mesh.x_desc("calls in one request").y_desc("latency added to the request, ms").label_style(("sans-serif", 15));
    mesh.x_label_formatter(&plain).y_label_formatter(&plain).light_line_style(WHITE).draw()?;
    for ((name, points), colour) in SHAPES.into_iter().zip(series).zip([RGBColor(47, 111, 222), RGBColor(222, 120, 20)])
    {
        let line = LineSeries::new(
            points.iter().map(|&(calls, added)| (calls, added.max(0.05))),
            colour.filled().stroke_width(2),
        )
        .point_size(3);
        chart
            .draw_series(line)?
            .label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(2)));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(("sans-serif", 15))
        .background_style(WHITE)
        .draw()?;
    Ok(page.present()?)
}
