//! Writing what was learnt as a policy.

use super::endpoints::Endpoint;
use super::habits::{Extent, Observed};
use super::layout::{Layout, WIDTH};
use super::names::Names;
use super::steps::{Step, Steps, calls};
use safepar_runtime::tables::ApiId;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// Bodies inside each other before one gets a `let`.
const MAX_INLINE_DEPTH: usize = 4;

pub struct Learnt<'a> {
    pub endpoints: &'a [Endpoint],
    pub observed: &'a Observed,
    pub bodies: &'a BTreeMap<ApiId, Steps>,
    pub roots: &'a [ApiId],
    pub names: &'a Names,
}

struct Writer<'a> {
    learnt: &'a Learnt<'a>,
    /// For each API that the policy names, how often it does, and its steps unless its body is `..`.
    apis: BTreeMap<ApiId, (usize, Option<&'a Steps>)>,
    names: Names,
    lets: BTreeMap<ApiId, String>,
    unwritten: VecDeque<ApiId>,
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

impl Learnt<'_> {
    /// APIs more than `depth` calls from a root may do anything. `allowed` are warnings that only say what was seen.
    pub fn write(&self, depth: usize, allowed: &BTreeSet<&str>) -> String {
        let (mut apis, mut unread) =
            (BTreeMap::new(), self.roots.iter().map(|&root| (root, 0)).collect::<VecDeque<_>>());
        while let Some((api, level)) = unread.pop_front() {
            let (uses, _) = apis.entry(api).or_insert_with(|| {
                let steps =
                    self.bodies.get(&api).filter(|steps| api != ApiId::UNNAMED && (level < depth || steps.is_empty()));
                unread.extend(steps.into_iter().flat_map(calls).map(|callee| (callee, level + 1)));
                (0, steps)
            });
            *uses += 1;
        }
        let mut writer =
            Writer { learnt: self, apis, names: self.names.clone(), lets: BTreeMap::new(), unwritten: VecDeque::new() };
        let may_abort =
            self.observed.habits.values().any(|habits| habits.count(|extent| extent == Extent::Aborted) > 0);
        let allow = (!allowed.is_empty())
            .then(|| format!("#[allow({})]\n", Vec::from_iter(allowed.iter().copied()).join(", ")));
        let attributes = allow.unwrap_or_default() + if may_abort { "#[may_abort]\n" } else { "" };
        let policy = |&root: &ApiId| {
            let (name, support) = (&self.endpoints[root.index()].name, writer.support(root, "run"));
            format!("\n{support}{attributes}policy {name} = {};\n", writer.call(root, 0))
        };
        let (policies, mut lets) = (self.roots.iter().map(policy).collect::<String>(), String::new());
        while let Some(api) = writer.unwritten.pop_front() {
            let (support, body) = (writer.support(api, "call"), writer.body(api, ["(", ")"], 0));
            lets = format!("\n{support}let {} = {body};\n{lets}", writer.lets[&api]);
        }
        writer.declarations() + &lets + &policies
    }
}

impl Writer<'_> {
    fn declarations(&self) -> String {
        let Learnt { endpoints, observed, .. } = self.learnt;
        let is_used = |api: &ApiId| self.apis.contains_key(api) || observed.ignored.contains(api);
        let all = || (0..).map(ApiId).zip(*endpoints);
        let mut text = String::new();
        for (api, endpoint) in all() {
            if is_used(&api) {
                text += &format!("{}\n", endpoint.declaration());
            } else if all().any(|(wide, other)| endpoint.is_special_case_of(other) && is_used(&wide)) {
                // Its calls must not be taken for those of the wider one.
                text += &format!("#[allow(unused)]\n{}\n", endpoint.declaration());
            }
        }
        let ignored: Vec<_> = observed.ignored.iter().map(|&api| self.name(api)).collect();
        if !ignored.is_empty() {
            text += &format!("\n// Their callers do not wait for these.\nignore {};\n", ignored.join(", "));
        }
        text
    }

    fn name(&self, api: ApiId) -> &str {
        self.learnt.endpoints.get(api.index()).map_or("_", |endpoint| &endpoint.name)
    }

    fn support(&self, api: ApiId, noun: &str) -> String {
        let habits = &self.learnt.observed.habits[&api];
        let failed = Some(habits.count(|extent| extent == Extent::Aborted)).filter(|&failed| failed > 0);
        let failed = failed.map(|failed| format!(", of which {failed} failed")).unwrap_or_default();
        format!("// Seen in {}{failed}.\n", count(habits.count(|_| true), noun))
    }

    fn body(&mut self, api: ApiId, brackets: [&str; 2], depth: usize) -> String {
        let (Some(steps), visits) = (self.apis[&api].1, self.learnt.observed.habits[&api].count(|_| true)) else {
            return String::new();
        };
        Layout { call: &mut |callee| self.call(callee, depth + 1) }.sequence(brackets, steps, visits)
    }

    fn call(&mut self, api: ApiId, depth: usize) -> String {
        let (name, (uses, steps)) = (self.name(api).to_owned(), self.apis[&api]);
        match steps.map(Vec::as_slice) {
            _ if self.learnt.endpoints.get(api.index()).is_some_and(|endpoint| endpoint.external) => return name,
            Some([]) => return name,
            None | Some([(Step::Anything, _)]) => return format!("{name} {{ .. }}"),
            _ => {}
        }
        if uses == 1 && depth < MAX_INLINE_DEPTH && !self.lets.contains_key(&api) {
            let text = self.body(api, [&format!("{name} {{"), "}"], depth);
            if depth == 0 || (text.len() < WIDTH && !text.contains('\n')) {
                return text;
            }
        }
        if !self.lets.contains_key(&api) {
            self.lets.insert(api, self.names.fresh(&format!("{name} calls")));
            self.unwritten.push_back(api);
        }
        format!("{name} {{ {} }}", self.lets[&api])
    }
}
