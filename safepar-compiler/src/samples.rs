//! Finite sets of responses that stand for all: outcomes are compared by what they make of these.

use safepar_runtime::outcome::{Answer, Outcome, Response};
use std::collections::BTreeSet;

/// One concrete response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sample {
    pub status: u16,
    pub grpc: Option<u8>,
    pub headers: Vec<(&'static str, &'static str)>,
}

impl Sample {
    /// The plainest response with an outcome.
    pub fn of(outcome: &Outcome) -> Self {
        let status =
            outcome.status.map_or(if outcome.name == "err" { 500 } else { 200 }, |(low, high)| low.max(200.min(high)));
        Self { status, grpc: outcome.grpc, headers: outcome.header.into_iter().collect() }
    }

    pub fn answer(&self, outcomes: &[Outcome]) -> Answer {
        let mut response = Response::new(Some(self.status), self.grpc);
        self.headers.iter().for_each(|(name, value)| response.add_header(outcomes, name.as_bytes(), value.as_bytes()));
        response.answer(outcomes)
    }

    /// A response for each way in which these outcomes can hold and fail together, the plainest first.
    pub fn covering<'a>(outcomes: impl Iterator<Item = &'a Outcome> + Clone) -> impl Iterator<Item = Self> {
        let edges = outcomes.clone().filter_map(|outcome| outcome.status).flat_map(|(low, high)| [low, high + 1]);
        let edges: BTreeSet<_> = edges.chain([100, 400]).filter(|&status| status < 600).collect();
        let statuses: Vec<_> = [200, 500].into_iter().chain(edges).collect();
        let mut codes: BTreeSet<_> = outcomes.clone().map(|outcome| outcome.grpc).chain([None, Some(0)]).collect();
        codes.extend((1..=u8::MAX).map(Some).find(|code| !codes.contains(code)));
        let headers: BTreeSet<_> = outcomes.filter_map(|outcome| outcome.header).collect();
        let headers: Vec<_> = headers.into_iter().collect();
        let subsets = (0..1u64 << headers.len().min(63)).map(move |subset| {
            headers
                .iter()
                .enumerate()
                .filter(|(index, _)| subset >> index & 1 == 1)
                .map(|(_, header)| *header)
                .collect::<Vec<_>>()
        });
        subsets.flat_map(move |headers| {
            let pairs: Vec<_> =
                codes.iter().flat_map(|&grpc| statuses.iter().map(move |&status| (status, grpc))).collect();
            pairs.into_iter().map(move |(status, grpc)| Self { status, grpc, headers: headers.clone() })
        })
    }
}
