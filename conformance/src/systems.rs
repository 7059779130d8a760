//! Generated systems of services with several endpoints, and the traces that they leave.

use crate::spans::Span;
use fastrand::Rng;
use std::ops::Range;

const SERVICES: usize = 12;
const NOUNS: [&str; 4] = ["items", "users", "orders", "prices"];

struct Endpoint {
    service: usize,
    method: &'static str,
    noun: &'static str,
    has_id: bool,
    steps: Vec<Step>,
}

/// Each number is that of an endpoint.
enum Step {
    Call(usize),
    /// As after a cache miss.
    Sometimes(usize),
    Repeat(usize),
    FanOut(usize),
    Together(usize, usize),
    Either(usize, usize),
}

/// An endpoint calls only those of later services. One request in a hundred fails at each, and so do its callers.
pub struct System {
    seed: u64,
    endpoints: Vec<Endpoint>,
}

/// One request on its way.
struct Run {
    random: Rng,
    spans: Vec<Span>,
}

fn name(service: usize) -> String {
    format!("service-{}", char::from(b'a' + service as u8))
}

impl System {
    pub fn new(seed: u64) -> Self {
        let (mut random, mut endpoints) = (Rng::with_seed(seed), Vec::new());
        for service in (0..SERVICES).rev() {
            let later = endpoints.len();
            for noun in &NOUNS[..if service == 0 { 4 } else { random.usize(1..=3) }] {
                let count = match service {
                    0 => random.usize(2..=5),
                    1..6 => random.usize(..=3),
                    _ => 0,
                };
                let step = |index| match (random.u8(..10), random.usize(..later), random.usize(..later)) {
                    (5, one, _) if index > 0 => Step::Sometimes(one),
                    (6, one, _) => Step::Repeat(one),
                    (7, one, _) => Step::FanOut(one),
                    (8, one, other) => Step::Together(one, other),
                    (9, one, other) => Step::Either(one, other),
                    (_, one, _) => Step::Call(one),
                };
                let steps = (0..count).map(step).collect();
                let method = if random.bool() { "GET" } else { "POST" };
                endpoints.push(Endpoint { service, method, noun, has_id: random.bool(), steps });
            }
        }
        Self { seed, endpoints }
    }

    /// With `is_cut`, each lacks all calls of one of the services that it had, and all below those.
    pub fn traces(&self, traces: Range<u64>, is_cut: bool) -> Vec<Span> {
        let trace = |trace| {
            let mut run = Run { random: Rng::with_seed(self.seed << 32 | trace), spans: Vec::new() };
            let root = self.endpoints.len() - run.random.usize(1..=NOUNS.len());
            self.serve(&mut run, root, 0, 0);
            let spans = if is_cut { cut(run.spans, &mut run.random) } else { run.spans };
            spans.into_iter().map(move |span| Span { trace, ..span })
        };
        traces.flat_map(trace).collect()
    }

    /// Returns when it has ended, and whether it has failed.
    fn serve(&self, run: &mut Run, endpoint: usize, parent: u64, start: i64) -> (i64, bool) {
        let endpoint = &self.endpoints[endpoint];
        let (at, mut now, mut has_failed) = (run.spans.len(), start + 2, false);
        let id = if endpoint.has_id { format!("/{}", run.random.u32(1000..)) } else { String::new() };
        let span = Span::new(at as u64 + 1, parent, &name(endpoint.service), "server", start, start);
        run.spans.push(
            span.with("http.request.method", endpoint.method).with("url.path", format!("/{}{id}", endpoint.noun)),
        );
        let mut rounds = Vec::new();
        for step in &endpoint.steps {
            rounds.extend(match *step {
                Step::Call(one) => vec![vec![one]],
                Step::Sometimes(one) => vec![vec![one]; (run.random.u8(..10) < 3).into()],
                Step::Repeat(one) => vec![vec![one]; run.random.usize(1..=4)],
                Step::FanOut(one) => vec![vec![one; run.random.usize(1..=5)]],
                Step::Together(one, other) => vec![vec![one, other]],
                Step::Either(one, other) => vec![vec![if run.random.bool() { one } else { other }]],
            });
        }
        for round in rounds {
            let begun = now;
            for callee in round {
                let start = begun + run.random.i64(0..4);
                let (end, failed) = self.serve(run, callee, at as u64 + 1, start);
                (now, has_failed) = (now.max(end + 2), has_failed || failed);
            }
            if has_failed {
                break;
            }
        }
        let (end, has_failed) = (now + run.random.i64(3..20), has_failed || run.random.u8(..100) == 0);
        run.spans[at].end = end * 1000;
        run.spans[at].attributes.push(("http.response.status_code", if has_failed { "500" } else { "200" }.to_owned()));
        (end, has_failed)
    }
}

/// Each span comes after its parent.
fn cut(mut spans: Vec<Span>, random: &mut Rng) -> Vec<Span> {
    let services = std::collections::BTreeSet::from_iter(spans[1..].iter().map(|span| span.service.clone()));
    let (service, mut gone) = (random.choice(services), Vec::new());
    spans.retain(|span| {
        let is_gone =
            Some(&span.service) == service.as_ref() || span.parent.is_some_and(|parent| gone.contains(&parent));
        gone.extend(is_gone.then_some(span.id));
        !is_gone
    });
    spans
}
