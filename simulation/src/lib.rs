//! A mesh in memory, which drives the real filter through an ordinary day: replicas, workers whose compare-and-swaps
//! interleave, small pools, retries, reloads, streams, and clients and applications that misbehave. All that happens
//! follows from a seed.

mod executor;
mod host;
mod mesh;
mod oracle;
mod plan;
mod traffic;

pub use oracle::Tally;

use anyhow::{Context, Result};
use mesh::Mesh;
use std::cell::RefCell;
use std::rc::Rc;

pub const REQUESTS_A_DAY: usize = 200;

fn day(seed: u64) -> Result<Tally> {
    let mesh = Rc::new(Mesh::new(seed));
    let requests = Rc::new(RefCell::new(Vec::new()));
    for _ in 0..mesh.world.random(|random| random.usize(1..=6)) {
        let (mesh, requests) = (mesh.clone(), requests.clone());
        mesh.world.clone().spawn(async move {
            while requests.borrow().len() < REQUESTS_A_DAY {
                if mesh.world.one_in(20) {
                    mesh.reload_some_filter();
                }
                let request = Rc::new(traffic::Request::new(&mesh));
                requests.borrow_mut().push(request.clone());
                request.play(&mesh).await;
            }
        });
    }
    mesh.world.run()?;
    oracle::check(&mesh, &requests.borrow())
}

/// Plays one day for each seed.
pub fn days(seeds: std::ops::Range<u64>) -> Result<Tally> {
    let day = |seed| day(seed).with_context(|| format!("the day with the seed {seed} went wrong"));
    seeds.map(day).try_fold(Tally::default(), |total, day| Ok(total.plus(day?)))
}
