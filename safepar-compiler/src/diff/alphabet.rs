//! One request, and one response, for each way in which two versions can classify them.

use crate::samples::Sample;
use safepar_runtime::outcome::Answer;
use safepar_runtime::request::{PathPattern, ServiceName};
use safepar_runtime::tables::{Api, ApiId, OutcomeId, Rules};

/// Sample responses tried. Their number doubles with each header that an outcome names.
const MAX_SAMPLES: usize = 50_000;
/// A method, namespace or segment that no declaration can have.
const OTHER: &str = "{other}";

pub struct Letter {
    pub apis: [ApiId; 2],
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

/// Requests that fit `a`, and `b` too if any can: where neither fixes a field, it is one that nothing names.
fn requests(a: &Api, b: &Api, longest: usize) -> Vec<[String; 3]> {
    let segments = |api: &Api| api.path.map_or(&[][..], |path: PathPattern| path.segments);
    let segment = |at: usize| [a, b].iter().find_map(|api| *segments(api).get(at)?).unwrap_or(OTHER);
    let (host, method) = (
        format!("{}.{}", a.service, a.namespace.or(b.namespace).unwrap_or(OTHER)),
        a.method.or(b.method).unwrap_or(OTHER),
    );
    let host = if a.service.contains('.') { a.service.to_owned() } else { host };
    let request = |length| {
        [host.clone(), method.to_owned(), format!("/{}", (0..length).map(segment).collect::<Vec<_>>().join("/"))]
    };
    (segments(a).len()..=longest + 1).map(request).collect()
}

impl Alphabet {
    pub fn new(rules: [&'static Rules; 2]) -> Self {
        let all = || rules.iter().flat_map(|rules| rules.apis);
        let longest = all().filter_map(|api| Some(api.path?.segments.len())).max().unwrap_or(0);
        let mut letters = std::collections::BTreeMap::from([([ApiId::UNNAMED; 2], "_".to_owned())]);
        for a in all() {
            let name = ServiceName::parse(a.service.as_bytes(), None);
            let same_service =
                rules.iter().flat_map(|rules| rules.apis_of(&name).iter().filter_map(|&id| rules.api(id)));
            for [host, method, path] in same_service.flat_map(|b| requests(a, b, longest)) {
                let apis = rules.map(|rules| {
                    rules.classify(&ServiceName::parse(host.as_bytes(), None), method.as_bytes(), path.as_bytes())
                });
                let names = [0, 1].map(|side| rules[side].api(apis[side]).map(|api| api.name));
                letters.entry(apis).or_insert_with(|| match names {
                    [Some(old), Some(new)] if old != new => format!("{new} (was {old})"),
                    [Some(name), None] if rules[1].apis.iter().any(|api| api.name == name) => format!("_ (was {name})"),
                    [None, Some(name)] if rules[0].apis.iter().any(|api| api.name == name) => format!("{name} (was _)"),
                    [old, new] => new.or(old).unwrap_or("_").to_owned(),
                });
            }
        }

        let mut samples = Sample::covering(rules.iter().flat_map(|rules| rules.outcomes));
        let mut replies = Vec::<Reply>::new();
        for sample in samples.by_ref().take(MAX_SAMPLES) {
            let answers = rules.map(|rules| sample.answer(rules.outcomes));
            if replies.len() < MAX_REPLIES && replies.iter().all(|reply| reply.answers != answers) {
                replies.push(Reply { answers, suffix: suffix(&sample, rules, answers) });
            }
        }
        let complete = samples.next().is_none() && replies.len() < MAX_REPLIES;
        Self { letters: letters.into_iter().map(|(apis, name)| Letter { apis, name }).collect(), replies, complete }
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
