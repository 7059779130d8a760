//! Writing what was seen as a policy.

use super::habits::{Phase, ServiceId};
use crate::output::indented;
use safepar_compiler::KEYWORDS;
use safepar_runtime::tables::MAX_ARMS;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// Bodies inside each other before one gets a `let`, and the width of a body on one line.
const MAX_INLINE_DEPTH: usize = 4;
const WIDTH: usize = 72;

pub struct Service {
    /// Empty if it has no name that an `api` could have.
    pub host: String,
    pub external: bool,
    /// `None` is `..`.
    pub phases: Option<Vec<Phase>>,
}

struct Writer<'a> {
    services: &'a [Service],
    /// Of the services that the policy names: the API's name, and its phases unless its body is `..`.
    apis: BTreeMap<ServiceId, (String, Option<&'a [Phase]>)>,
    uses: BTreeMap<ServiceId, usize>,
    taken: BTreeSet<String>,
    lets: BTreeMap<ServiceId, String>,
    unwritten: VecDeque<ServiceId>,
}

/// The phases that are written out. From the first that escapes its caller, only `..` takes the calls.
fn waited_for(phases: &[Phase]) -> &[Phase] {
    &phases[..phases.iter().position(|phase| phase.escapes).unwrap_or(phases.len())]
}

/// Services more than `depth` calls from a root may do anything.
pub fn write(services: &[Service], roots: &[ServiceId], depth: usize) -> String {
    let taken = KEYWORDS.map(str::to_owned).into();
    let mut writer = Writer {
        services,
        apis: BTreeMap::new(),
        uses: BTreeMap::new(),
        taken,
        lets: BTreeMap::new(),
        unwritten: VecDeque::new(),
    };
    let (mut unread, mut declarations, mut plain): (VecDeque<_>, _, Vec<_>) =
        (roots.iter().map(|&root| (root, 0)).collect(), String::new(), Vec::new());
    while let Some((id, level)) = unread.pop_front() {
        *writer.uses.entry(id).or_default() += 1;
        if writer.apis.contains_key(&id) {
            continue;
        }
        let Service { host, external, phases } = &services[id];
        let phases = phases.as_deref().filter(|phases| level < depth || phases.is_empty());
        unread.extend(
            waited_for(phases.unwrap_or_default())
                .iter()
                .flat_map(|phase| &phase.callees)
                .map(|(callee, ..)| (*callee, level + 1)),
        );
        let name = if host.is_empty() { "_".to_owned() } else { writer.fresh(host) };
        match (name == *host, external) {
            _ if host.is_empty() => {}
            (true, false) => plain.push(name.clone()),
            _ => {
                declarations +=
                    &format!("api {name} {{ service: {host:?}{} }}\n", if *external { ", external" } else { "" })
            }
        }
        writer.apis.insert(id, (name, phases));
    }
    let plain: String = plain.chunks(8).map(|names| format!("api {};\n", names.join(", "))).collect();
    let policies: String = roots
        .iter()
        .map(|&root| format!("\npolicy {} = {};\n", writer.apis[&root].0.clone(), writer.call(root, 0)))
        .collect();
    let mut lets = String::new();
    while let Some(id) = writer.unwritten.pop_front() {
        lets = format!("let {} = {};\n{lets}", writer.lets[&id].clone(), writer.written_out(id, 0));
    }
    format!("{plain}{declarations}{}{lets}{policies}", if lets.is_empty() { "" } else { "\n" })
}

impl Writer<'_> {
    fn fresh(&mut self, text: &str) -> String {
        let word: String =
            text.chars().map(|character| if character.is_ascii_alphanumeric() { character } else { '_' }).collect();
        let word =
            if word.starts_with(|first: char| first.is_ascii_alphabetic()) { word } else { format!("host_{word}") };
        (1..)
            .map(|copy| if copy == 1 { word.clone() } else { format!("{word}_{copy}") })
            .find(|name| self.taken.insert(name.clone()))
            .unwrap_or_default()
    }

    fn call(&mut self, id: ServiceId, depth: usize) -> String {
        let (name, phases) = self.apis[&id].clone();
        if phases.is_none_or(<[Phase]>::is_empty)
            || self.services[id].host.is_empty()
            || (self.uses[&id] == 1 && depth < MAX_INLINE_DEPTH)
        {
            return self.written_out(id, depth);
        }
        if !self.lets.contains_key(&id) {
            let name = self.fresh(&format!("{name}_call"));
            self.lets.insert(id, name);
            self.unwritten.push_back(id);
        }
        self.lets[&id].clone()
    }

    fn written_out(&mut self, id: ServiceId, depth: usize) -> String {
        let (name, phases) = self.apis[&id].clone();
        let Some(phases) = phases else { return format!("{name} {{ .. }}") };
        let mut steps: Vec<_> = waited_for(phases).iter().map(|phase| self.phase(phase, depth + 1)).collect();
        steps.extend((steps.len() < phases.len()).then(|| "..".to_owned()));
        if steps.is_empty() { name } else { braces(&name, &steps, ";") }
    }

    fn phase(&mut self, phase: &Phase, depth: usize) -> String {
        let calls: Vec<_> =
            phase.callees.iter().map(|&(id, fewest, most)| (self.call(id, depth), fewest, most)).collect();
        let any = || calls.iter().map(|(call, ..)| call.as_str()).collect::<Vec<_>>().join(" | ");
        let arm = |(call, fewest, most): &(String, usize, usize)| match fewest {
            _ if fewest == most => format!("{call} == {most}"),
            0 => format!("{call} <= {most}"),
            _ => format!("{call} in {fewest}..={most}"),
        };
        let repeat = if calls.iter().any(|(_, fewest, _)| *fewest > 0) { "+" } else { "*" };
        match &calls[..] {
            _ if phase.is_choice => any(),
            _ if phase.overlaps && calls.len() > MAX_ARMS => format!("par {{ ({}) >= 0 }}", any()),
            _ if phase.overlaps => braces("par", &calls.iter().map(arm).collect::<Vec<_>>(), ","),
            [(call, 0, 1)] => format!("{call}?"),
            [(call, fewest, most)] if fewest == most && (*most == 1 || (*most <= 3 && !call.contains('{'))) => {
                vec![call.as_str(); *most].join("; ")
            }
            [(call, ..)] => format!("{call}{repeat}"),
            _ => format!("({}){repeat}", any()),
        }
    }
}

fn braces(head: &str, parts: &[String], separator: &str) -> String {
    let line = format!("{head} {{ {} }}", parts.join(&format!("{separator} ")));
    if line.len() <= WIDTH {
        line
    } else {
        format!("{head} {{\n{}}}", indented(&parts.join(&format!("{separator}\n")), 4))
    }
}
