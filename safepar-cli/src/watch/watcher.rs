//! Holds the spans that have arrived, judges their traces, and keeps count.

use super::otlp::Refusal;
use super::server::Work;
use crate::check::findings::{Finding, Findings};
use crate::check::{Format, json, text};
use crate::output::{note, paint, printable, style_of};
use safepar_runtime::monitor::Verdict;
use safepar_traces::live::Pending;
use std::collections::BTreeMap;
use std::io::{Result, Write};
use std::time::Instant;

/// Services that are remembered, to say why no run was found.
const MAX_SERVICES: usize = 1000;

pub struct Watcher<'a> {
    pub pending: Pending,
    pub findings: Findings<'a>,
    pub max_spans: usize,
    pub format: Format,
    /// It prints each violation as it finds it.
    pub is_live: bool,
    pub tally: Tally,
}

#[derive(Default)]
pub struct Tally {
    /// Requests, by whether their sender may try again.
    pub busy: usize,
    pub rejected: usize,
    /// The spans of each service, until a run has been found.
    pub services: BTreeMap<String, usize>,
    last_complaint: String,
}

impl Watcher<'_> {
    pub fn work(&mut self, work: Work) {
        match work {
            Work::Export(protocol, head, body, answer) => {
                let has_room = if self.pending.weight() < self.max_spans { Ok(()) } else { Err(Refusal::Busy) };
                let result = has_room.and_then(|()| protocol.message(&head, body)).and_then(|(encoding, message)| {
                    self.pending.add(encoding, &message, Instant::now()).map_err(Refusal::Malformed)
                });
                result.as_ref().err().into_iter().for_each(|refusal| self.count(refusal));
                answer.send(result).ok();
            }
            Work::Refused(refusal) => self.count(&refusal),
            Work::Metrics(answer) => _ = answer.send(self.metrics()),
        }
    }

    fn count(&mut self, refusal: &Refusal) {
        *if let Refusal::Busy = refusal { &mut self.tally.busy } else { &mut self.tally.rejected } += 1;
        let (.., complaint) = refusal.describe();
        if complaint != self.tally.last_complaint && (self.tally.rejected <= 20 || matches!(refusal, Refusal::Busy)) {
            note(format_args!("refused a request: {}", printable(&complaint)));
            self.tally.last_complaint = complaint;
        }
    }

    /// Judges the traces that have been quiet, or with `None` all.
    pub fn judge(&mut self, now: Option<Instant>, out: &mut dyn Write) -> Result<()> {
        let (findings, services) = (&mut self.findings, &mut self.tally.services);
        let (rules, is_live, format) = (findings.policy.program.rules, self.is_live && now.is_some(), self.format);
        let mut failure = None;
        self.pending.take(now, |trace| {
            findings.traces += 1;
            for finding in Finding::of_trace(rules, trace, findings.tolerance) {
                let group = findings.add(&finding).filter(|_| is_live && finding.run.verdict == Verdict::Violated);
                let line = match (format, group) {
                    (Format::Json, _) => json::write(rules, &finding, out),
                    (_, Some(group)) if group.runs == 1 => text::write_group(group, out),
                    (_, Some(group)) => {
                        let headline = paint(style_of(Verdict::Violated), group.explanation.headline());
                        writeln!(out, "{headline}, in trace {}", trace.id())
                    }
                    _ => Ok(()),
                };
                failure = failure.take().or(line.err());
            }
            for service in trace.services().filter(|service| findings.runs() == 0 && !service.is_empty()) {
                if services.len() < MAX_SERVICES || services.contains_key(service) {
                    *services.entry(service.to_owned()).or_default() += 1;
                }
            }
        });
        failure.map_or_else(|| out.flush(), Err)
    }

    /// In Prometheus's text format.
    fn metrics(&self) -> String {
        let runs =
            self.findings.policy.program.rules.subjects().zip(&self.findings.counts).flat_map(|(policy, counts)| {
                Verdict::ALL.into_iter().zip(*counts).map(move |(verdict, runs)| {
                    (format!("{{policy=\"{policy}\",verdict=\"{}\"}}", verdict.name()), runs)
                })
            });
        let one = |value: usize| vec![(String::new(), value)];
        let refused = [("true", self.tally.busy), ("false", self.tally.rejected)]
            .map(|(retryable, count)| (format!("{{retryable=\"{retryable}\"}}"), count));
        let metrics = [
            ("runs_total", "Runs that have been judged.", runs.collect()),
            ("traces_total", "Traces that have been judged.", one(self.findings.traces)),
            ("spans_total", "Spans that have been acknowledged.", one(self.pending.received)),
            ("late_spans_total", "Spans that came after their trace was judged.", one(self.pending.late)),
            ("waiting_spans", "Spans whose trace is yet to be judged.", one(self.pending.held)),
            ("refused_requests_total", "Export requests that were not acknowledged.", refused.into()),
        ];
        let text = |(name, help, values): (&str, &str, Vec<(String, usize)>)| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            let values: String =
                values.iter().map(|(labels, value)| format!("safepar_{name}{labels} {value}\n")).collect();
            format!("# HELP safepar_{name} {help}\n# TYPE safepar_{name} {kind}\n{values}")
        };
        metrics.map(text).concat()
    }
}
