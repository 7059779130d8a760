//! What operators see: metrics, and one JSON line for each violation and each loss of evidence.

mod line;
mod names;

use super::host::{Host, MetricType};
use super::protocol::Sidecar;
use super::protocol::findings::{Call, Event, Loss, Report};
use super::protocol::identity::Services;
use super::protocol::slots::Marks;
use crate::monitor::{Fault, Kind, Verdict};
use crate::numbering::Fnv;
use crate::tables::Rules;
use core::fmt::Display;
use line::{MAX_LINE_BYTES, lossy};

/// For each worker, policy and sort of line.
const LINES_PER_SECOND: u32 = 10;

const EVENTS: [&str; 5] = ["calls_without_context", "bad_state", "oversized_headers", "log_lines_dropped", "retries"];

#[derive(Clone, Copy, Default)]
struct Budget {
    second: u64,
    spent: u32,
}

struct Subject {
    name: &'static str,
    verdicts: [u32; 4],
    kinds: [u32; Kind::ALL.len()],
    refused: u32,
    would_refuse: u32,
    lost: u32,
    /// For violations, and for losses: a dead replica must not crowd out a violation.
    budgets: [Budget; 2],
}

pub struct Reporter {
    rules: &'static Rules,
    service: String,
    subjects: Vec<Subject>,
    events: [u32; EVENTS.len()],
    slots_in_use: u32,
    memory: u32,
    memory_reported: u64,
    /// The hashes of the lines that some worker has logged, of those that are logged once.
    logged: Marks,
    line: String,
}

impl Reporter {
    pub fn new(host: &impl Host, sidecar: &Sidecar, filter: &str) -> Self {
        let in_istio = sidecar.workload.namespace.is_some();
        let define =
            |kind, name: String| host.define_metric(kind, &if in_istio { names::untaggable(&name) } else { name });
        let subject = |name: &'static str| {
            let counter = |group, metric| define(MetricType::Counter, format!("safepar.policy.{name}.{group}{metric}"));
            Subject {
                name,
                verdicts: Verdict::ALL.map(|verdict| counter("verdict.", verdict.name())),
                kinds: Kind::ALL.map(|kind| counter("violation.", kind.name())),
                refused: counter("", "refused"),
                would_refuse: counter("", "would_refuse"),
                lost: counter("", "lost_evidence"),
                budgets: Default::default(),
            }
        };
        let metric = |kind, name| define(kind, format!("safepar.filter.{filter}.{name}"));
        host.set_gauge(metric(MetricType::Gauge, "slots"), sidecar.config.max_runs.into());
        Self {
            rules: sidecar.rules,
            service: sidecar
                .workload
                .names
                .first()
                .map_or(if sidecar.is_proxy() { "proxy" } else { "" }, |name| name.name())
                .to_owned(),
            subjects: sidecar.rules.subjects().map(subject).collect(),
            events: EVENTS.map(|name| metric(MetricType::Counter, name)),
            slots_in_use: metric(MetricType::Gauge, "slots_in_use"),
            memory: metric(MetricType::Gauge, "memory_bytes"),
            memory_reported: 0,
            logged: Marks::logged(host),
            line: String::with_capacity(MAX_LINE_BYTES),
        }
    }

    pub fn to<'a, H: Host>(&'a mut self, host: &'a H) -> impl Report {
        Reporting { reporter: self, host }
    }

    pub fn memory(&mut self, host: &impl Host, bytes: u64) {
        if core::mem::replace(&mut self.memory_reported, bytes) != bytes {
            host.set_gauge(self.memory, bytes);
        }
    }

    /// Logs a line unless some worker of this sidecar has. It must say nothing that a request can choose.
    pub fn warn_once<'a>(&mut self, host: &impl Host, parts: impl IntoIterator<Item = &'a str>) {
        self.line.clear();
        for part in ["safepar: "].into_iter().chain(parts) {
            self.line.extend((self.line.len() + part.len() <= MAX_LINE_BYTES).then_some(part));
        }
        if self.logged.insert(host, Fnv::START.field(self.line.bytes()).0) {
            host.warn(&self.line);
        }
    }

    #[cold]
    pub fn serves(&mut self, host: &impl Host, services: &Services) {
        let mut names = services.apis(self.rules).map(|(_, api)| api.name);
        let first = names.next().unwrap_or("no API of this filter");
        self.warn_once(host, ["this sidecar serves ", first].into_iter().chain(names.flat_map(|name| [", ", name])));
    }
}

struct Reporting<'a, H> {
    reporter: &'a mut Reporter,
    host: &'a H,
}

impl<H: Host> Reporting<'_, H> {
    fn count(&self, subject: usize, metric: impl Fn(&Subject) -> Option<&u32>) {
        if let Some(&metric) = self.reporter.subjects.get(subject).and_then(metric) {
            self.host.add_to_counter(metric);
        }
    }

    #[cold]
    fn log(&mut self, subject: usize, is_loss: bool, details: &[(&str, &dyn Display)], call: Call) {
        let Reporter { rules, service, subjects, line, .. } = self.reporter;
        let Some(subject) = subjects.get_mut(subject) else { return };
        let Some(budget) = subject.budgets.get_mut(usize::from(is_loss)) else { return };
        let second = self.host.now_millis() / 1000;
        *budget = Budget { second, spent: if budget.second == second { budget.spent.saturating_add(1) } else { 1 } };
        if budget.spent > LINES_PER_SECOND {
            return self.event(Event::LineDropped);
        }
        let unnamed = if call.authority.is_empty() { b"_" } else { call.authority };
        let name = lossy(rules.api(call.api).map_or(unnamed, |api| api.name.as_bytes()));
        let (trace, request) = (lossy(&call.ids.trace), lossy(&call.ids.request));
        let event = if is_loss { "lost_evidence" } else { "violation" };
        let before: [(&str, &dyn Display); 3] = [("safepar", &event), ("policy", &subject.name), ("call", &name)];
        let after: [(&str, &dyn Display); 3] = [("service", service), ("trace_id", &trace), ("request_id", &request)];
        line::write(before.iter().chain(details).chain(&after), line);
        self.host.warn(line);
    }
}

impl<H: Host> Report for Reporting<'_, H> {
    fn event(&mut self, event: Event) {
        if let Some(&metric) = self.reporter.events.get(event as usize) {
            self.host.add_to_counter(metric);
        }
    }

    fn verdict(&mut self, subject: usize, verdict: Verdict) {
        self.count(subject, |subject| subject.verdicts.get(verdict as usize));
    }

    fn refusal(&mut self, subject: usize, enforced: bool) {
        self.count(subject, |subject| Some(if enforced { &subject.refused } else { &subject.would_refuse }));
    }

    fn violation(&mut self, subject: usize, fault: Fault, call: Call) {
        self.count(subject, |subject| subject.kinds.get(fault.kind as usize));
        let rules = self.reporter.rules;
        let expected = fault.allowed.describe(rules, rules.policies.get(subject));
        self.log(subject, false, &[("kind", &fault.kind.name()), ("expected", &expected)], call);
    }

    fn loss(&mut self, subject: usize, loss: Loss, call: Call) {
        self.count(subject, |subject| Some(&subject.lost));
        self.log(subject, true, &[("reason", &line::reason(loss))], call);
    }

    fn slots_changed(&mut self, change: i64) {
        self.host.add_to_gauge(self.reporter.slots_in_use, change);
    }
}
