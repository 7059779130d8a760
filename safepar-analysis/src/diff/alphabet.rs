//! One request, and one response, for each way in which two versions can classify them.

use safepar_compiler::execution::Request;
use safepar_compiler::execution::Sample;
use safepar_runtime::outcome::Answer;
use safepar_runtime::request::{PathPattern, Segment, Service};
use safepar_runtime::tables::{Api, ApiId, OutcomeId, Rules};
use std::collections::BTreeSet;

/// Sample responses tried. Their number doubles with each header that an outcome names.
const MAX_SAMPLES: usize = 50_000;
/// A method, namespace or segment that no declaration can have.
const OTHER: &str = "{other}";

pub struct Letter {
    pub apis: [ApiId; 2],
    pub doubts: [Vec<ApiId>; 2],
    pub name: String,
}

pub struct Reply {
    pub answers: [Answer; 2],
    /// Empty for a plain success, else such as ` -> err`.
    pub suffix: String,
}

pub struct Alphabet {
    pub letters: Vec<Letter>,
    /// A plain success first.
    pub replies: Vec<Reply>,
    pub complete: bool,
}

fn host(service: &Service) -> String {
    match (service.ending(), service.namespace) {
        (Some(ending), _) => format!("{OTHER}{ending}"),
        (None, None) if !service.name.contains('.') => format!("{}.{OTHER}", service.name),
        _ => service.to_string(),
    }
}

/// Requests that fit `a`, and `b` too if any can: where neither fixes a field, it is one that nothing names.
fn requests(a: &Api, b: &Api, longest: usize) -> Vec<Request> {
    let segments = |api: &Api| api.path.map_or(&[][..], |path: PathPattern| path.segments);
    let segment = |at: usize| {
        let narrowness =
            |segment: &&Segment| if let Segment::Variable(suffix) = segment { suffix.len() } else { usize::MAX };
        match [b, a].iter().filter_map(|api| segments(api).get(at)).max_by_key(narrowness) {
            Some(Segment::Literal(text)) => (*text).to_owned(),
            Some(Segment::Variable(suffix)) => format!("{OTHER}{suffix}"),
            None => OTHER.to_owned(),
        }
    };
    let conditions: BTreeSet<_> = a.conditions.iter().chain(b.conditions).collect();
    let mut requests = Vec::new();
    for host in a.services.iter().chain(b.services).map(host).collect::<BTreeSet<_>>() {
        for &method in a.methods.iter().chain(b.methods).chain(&[OTHER]).collect::<BTreeSet<_>>() {
            for length in segments(a).len()..=longest + 1 {
                let path = format!("/{}", (0..length).map(segment).collect::<Vec<_>>().join("/"));
                let mut request = Request { host: host.clone(), method, path, headers: Vec::new() };
                conditions.iter().for_each(|condition| request.add(condition.parameter, condition.text.as_bytes()));
                for condition in &conditions {
                    let mut twice = request.clone();
                    twice.add(condition.parameter, OTHER.as_bytes());
                    requests.push(twice);
                }
                requests.push(request);
            }
        }
    }
    requests
}

fn name(rules: [&Rules; 2], apis: [ApiId; 2]) -> String {
    match [0, 1].map(|side| rules[side].api(apis[side]).map(|api| api.name)) {
        [Some(old), Some(new)] if old != new => format!("{new} (was {old})"),
        [Some(name), None] if rules[1].apis.iter().any(|api| api.name == name) => format!("_ (was {name})"),
        [None, Some(name)] if rules[0].apis.iter().any(|api| api.name == name) => format!("{name} (was _)"),
        [old, new] => new.or(old).unwrap_or("_").to_owned(),
    }
}

fn letters(rules: [&Rules; 2]) -> Vec<Letter> {
    let all = || rules.iter().flat_map(|rules| rules.apis);
    let longest = all().filter_map(|api| Some(api.path?.segments.len())).max().unwrap_or(0);
    let has_conditions = all().any(|api| !api.conditions.is_empty());
    let mut letters = BTreeSet::from([(<[Vec<ApiId>; 2]>::default(), [ApiId::UNNAMED; 2])]);
    for a in all() {
        let of = |rules: &&'_ Rules| {
            let listed = a.services.iter().filter_map(|service| rules.services.get(service.name)).copied().flatten();
            listed.chain(rules.wildcards).map(|id| &rules.apis[id.index()]).collect::<Vec<_>>()
        };
        for request in rules.iter().flat_map(of).flat_map(|b| requests(a, b, longest)) {
            let doubts = rules.map(|rules| if has_conditions { request.particulars(rules).doubts } else { Vec::new() });
            letters.insert((doubts, rules.map(|rules| request.classify(rules))));
        }
    }
    letters.into_iter().map(|(doubts, apis)| Letter { apis, doubts, name: name(rules, apis) }).collect()
}

impl Alphabet {
    pub fn new(rules: [&'static Rules; 2]) -> Self {
        let mut samples = Sample::covering(rules.iter().flat_map(|rules| rules.outcomes));
        let mut replies = Vec::<Reply>::new();
        for sample in samples.by_ref().take(MAX_SAMPLES) {
            let answers = rules.map(|rules| sample.answer(rules.outcomes));
            if replies.len() < MAX_REPLIES && replies.iter().all(|reply| reply.answers != answers) {
                replies.push(Reply { answers, suffix: suffix(&sample, rules, answers) });
            }
        }
        let complete = samples.next().is_none() && replies.len() < MAX_REPLIES;
        Self { letters: letters(rules), replies, complete }
    }
}

const MAX_REPLIES: usize = 256;

fn suffix(sample: &Sample, rules: [&Rules; 2], answers: [Answer; 2]) -> String {
    let named = [0, 1].map(|side| {
        let outcomes = (0..).map(OutcomeId).zip(rules[side].outcomes).skip(2);
        outcomes
            .filter(|(id, _)| answers[side].is(*id) == Some(true))
            .map(|(_, outcome)| outcome.name)
            .collect::<Vec<_>>()
    });
    match (&named[1][..], answers[1].is_err()) {
        ([], false) if named[0].is_empty() => String::new(),
        ([], true) if named[0].is_empty() => " -> err".to_owned(),
        ([name], _) if named[0] == named[1] => format!(" -> {name}"),
        _ => {
            let grpc = sample.grpc.map(|code| format!(", grpc {code}"));
            let headers = sample.headers.iter().map(|(name, value)| format!(", {name}: {value}"));
            format!(" -> status {}{}", sample.status, grpc.into_iter().chain(headers).collect::<String>())
        }
    }
}
