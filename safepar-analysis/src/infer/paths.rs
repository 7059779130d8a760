//! From the paths that were requested to patterns with variables.

use safepar_runtime::request::MAX_SEGMENTS;
use safepar_traces::{RequestLine, is_variable};
use std::collections::{BTreeMap, BTreeSet};

/// Words at one place beyond which they are surely ids, and beyond which they are if many were seen only once.
const SURELY_IDS: usize = 50;
const PERHAPS_IDS: usize = 6;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pattern {
    /// Empty for any.
    pub method: String,
    /// `None` is a variable.
    pub segments: Vec<Option<String>>,
    /// A route or gRPC has said which segments are variables.
    is_declared: bool,
}

fn can_be_written(segment: &str) -> bool {
    let is_odd = |letter: char| "{}*\\#".contains(letter) || letter.is_control();
    !(segment.contains(is_odd)
        || segment.starts_with([':', '.']) && segment.len() < 3
        || segment.starts_with(':')
        || segment.to_ascii_lowercase().contains("%2f"))
}

/// A word may end in a small number, as `v1` and `oauth2` do.
fn looks_like_id(segment: &str) -> bool {
    let digits = segment.bytes().filter(u8::is_ascii_digit).count();
    let is_word = |part: &str| {
        let stem = part.trim_end_matches(|letter: char| letter.is_ascii_digit());
        !stem.is_empty() && part.len() - stem.len() < 2 && !stem.contains(|letter: char| letter.is_ascii_digit())
    };
    let is_version =
        segment.strip_prefix('v').is_some_and(|rest| rest.starts_with(|first: char| first.is_ascii_digit()))
            && digits <= 3;
    let is_code = segment.len() >= 8 && segment.bytes().all(|byte| byte.is_ascii_uppercase());
    segment.contains('@') || is_code || (digits > 0 && !is_version && !segment.split(['-', '_', '.']).all(is_word))
}

fn segments(path: &str) -> Vec<&str> {
    path.split('/').filter_map(|segment| segment.split(';').next()).filter(|segment| !segment.is_empty()).collect()
}

impl Pattern {
    /// `None` if the request has no path that a pattern could have.
    pub fn of(request: &RequestLine) -> Option<Self> {
        let (path, route) = (segments(&request.path), segments(request.template));
        let path = if request.path.is_empty() { route.clone() } else { path };
        let fits =
            |(wanted, found): (&&str, &&str)| (is_variable(wanted) && !wanted.starts_with('*')) || wanted == found;
        let is_routed = !request.template.is_empty() && route.len() == path.len() && route.iter().zip(&path).all(fits);
        // A span's name stands in for its route, and may be the path itself.
        let is_declared =
            request.is_grpc || (is_routed && (request.has_route || route.iter().any(|segment| is_variable(segment))));
        let segment = |(at, &segment): (usize, &&str)| {
            let varies = if is_declared { is_routed && is_variable(route[at]) } else { looks_like_id(segment) };
            (!varies && can_be_written(segment)).then(|| segment.to_owned())
        };
        let method = Some(request.method)
            .filter(|method| method.bytes().all(|byte| byte.is_ascii_alphabetic()))
            .unwrap_or_default();
        let has_path = !(request.path.is_empty() && request.template.is_empty()) && path.len() <= MAX_SEGMENTS;
        has_path.then(|| Self {
            method: method.to_ascii_uppercase(),
            segments: path.iter().enumerate().map(segment).collect(),
            is_declared,
        })
    }

    pub fn is_within(&self, wide: &Self) -> bool {
        (wide.method.is_empty() || self.method == wide.method)
            && self.segments.len() == wide.segments.len()
            && self.segments.iter().zip(&wide.segments).all(|(own, wide)| wide.is_none() || own == wide)
    }

    /// The narrowest pattern that has both, if they share a request and neither is a special case of the other.
    fn joined(&self, other: &Self) -> Option<Self> {
        let pairs = || self.segments.iter().zip(&other.segments);
        let overlap = (self.method == other.method || self.method.is_empty() || other.method.is_empty())
            && self.segments.len() == other.segments.len()
            && pairs().all(|(a, b)| a == b || a.is_none() || b.is_none());
        // A route knows better than a guess, and a span without a method is no special case.
        let is_one = self.method != other.method || self.is_declared != other.is_declared;
        (overlap && (is_one || self.is_within(other) == other.is_within(self))).then(|| Self {
            method: if self.method == other.method { self.method.clone() } else { String::new() },
            segments: pairs().map(|(a, b)| a.clone().filter(|_| a == b)).collect(),
            is_declared: self.is_declared || other.is_declared,
        })
    }

    pub fn path(&self) -> String {
        let mut variables = (1..).map(|number| if number == 1 { "{id}".to_owned() } else { format!("{{id{number}}}") });
        let segments: Vec<_> =
            self.segments.iter().filter_map(|segment| segment.clone().or_else(|| variables.next())).collect();
        format!("/{}", segments.join("/"))
    }
}

/// Takes a place at which ever new words come up for a variable.
fn with_ids_at(at: usize, seen: BTreeMap<Pattern, usize>) -> BTreeMap<Pattern, usize> {
    let prefix = |pattern: &Pattern| {
        let word = pattern.segments.get(at)?.clone().filter(|_| !pattern.is_declared)?;
        Some((pattern.segments[..at].to_vec(), word))
    };
    let mut words = BTreeMap::<_, BTreeMap<String, usize>>::new();
    for ((prefix, word), calls) in seen.iter().filter_map(|(pattern, calls)| Some((prefix(pattern)?, calls))) {
        *words.entry(prefix).or_default().entry(word).or_default() += calls;
    }
    words.retain(|prefix, words| {
        let rare = words.values().filter(|&&calls| calls == 1).count();
        // A few traces show most of a service's own words once, so those need more.
        let least = if prefix.iter().flatten().all(|word| word == "api" || word.starts_with('v') && word.len() < 4) {
            4 * PERHAPS_IDS
        } else {
            PERHAPS_IDS
        };
        words.len() > SURELY_IDS || (words.len() > least && 5 * rare >= words.len()) || words.len() > 4 * least
    });
    let mut merged = BTreeMap::new();
    for (mut pattern, calls) in seen {
        if prefix(&pattern).is_some_and(|(prefix, _)| words.contains_key(&prefix)) {
            pattern.segments[at] = None;
        }
        *merged.entry(pattern).or_default() += calls;
    }
    merged
}

/// The patterns of one service, of which any two are apart or one is the more specific. `seen` has their calls.
pub fn generalise(seen: BTreeMap<Pattern, usize>) -> BTreeSet<Pattern> {
    let longest = seen.keys().map(|pattern| pattern.segments.len()).max().unwrap_or(0);
    let mut patterns = BTreeSet::<Pattern>::new();
    for mut pattern in (0..longest).fold(seen, |seen, at| with_ids_at(at, seen)).into_keys() {
        while let Some((other, joined)) =
            patterns.iter().find_map(|other| Some((other.clone(), other.joined(&pattern)?)))
        {
            patterns.remove(&other);
            pattern = joined;
        }
        patterns.insert(pattern);
    }
    patterns
}
