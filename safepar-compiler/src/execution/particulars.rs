//! What is on record of a call besides its API, and a request that has all that.

use safepar_runtime::monitor::{self, Digest, Salt};
use safepar_runtime::request::{Api, Fit, Found, Headers, Parameter, Segment, ServiceName, Source, Target, Value};
use safepar_runtime::tables::{ApiId, Rules};

/// In place of any part of a request that nothing fixes.
const FILLER: &str = "example";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Recorded {
    Text(Vec<u8>),
    Missing,
    Conflicting,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Particulars {
    /// A value that is not here is unknown.
    pub values: Vec<(Value, Recorded)>,
    /// The other APIs that it may be a call of, as it gives a header or a parameter twice.
    pub doubts: Vec<ApiId>,
    /// What it is under its callee's other names.
    pub aliases: Vec<ApiId>,
    /// The other APIs that it may be a call of, for all that the record says.
    pub maybes: Vec<ApiId>,
}

impl Recorded {
    pub fn of(api: &Api, source: Source, target: Target) -> Self {
        let mut text = Vec::new();
        match api.find(source, target, |byte| text.push(byte)) {
            Found::One => Self::Text(text),
            Found::Missing => Self::Missing,
            Found::Conflicting => Self::Conflicting,
        }
    }
}

impl monitor::Particulars for Particulars {
    fn value(&self, source: Source, salt: Salt) -> Digest {
        match self.values.iter().find(|(value, _)| value.source == source) {
            Some((_, Recorded::Text(text))) => salt.digest_of(text),
            Some((_, Recorded::Missing)) => Digest::MISSING,
            Some((_, Recorded::Conflicting)) => Digest::CONFLICTING,
            None => Digest::UNKNOWN,
        }
    }

    fn doubt(&self, index: usize) -> Option<ApiId> {
        self.doubts.get(index).copied()
    }
}

impl Particulars {
    /// The values of a call of `api`, as in `(id: "7")`, in printable text. Empty if no policy mentions one.
    pub fn describe(&self, rules: &Rules, api: ApiId) -> String {
        const SHOWN: usize = 60;
        let describe = |value: &Value| match self.values.iter().find(|(other, _)| other.source == value.source) {
            Some((_, Recorded::Text(text))) => {
                let shown = String::from_utf8_lossy(&text[..text.len().min(SHOWN)]);
                format!("{}: {shown:?}{}", value.name, if text.len() > SHOWN { "..." } else { "" })
            }
            Some((_, Recorded::Missing)) => format!("no {}", value.name),
            Some((_, Recorded::Conflicting)) => format!("{} unclear", value.name),
            None => format!("{} not recorded", value.name),
        };
        let values = rules.api(api).into_iter().flat_map(|api| api.values).map(describe);
        let doubts = self
            .doubts
            .iter()
            .chain(&self.maybes)
            .take(4)
            .filter_map(|&doubt| Some(format!("perhaps {}", rules.api(doubt)?.name)));
        let parts: Vec<_> = values.chain(doubts).collect();
        if parts.is_empty() { String::new() } else { format!("({})", parts.join(", ")) }
    }
}

/// One concrete request.
#[derive(Clone, Debug)]
pub struct Request {
    pub host: String,
    pub method: &'static str,
    pub path: String,
    pub headers: Vec<(&'static str, Vec<u8>)>,
}

fn encoded(text: &[u8]) -> String {
    let encode = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    text.iter().map(encode).collect()
}

impl Request {
    /// A call of an API with these values, and as far as may be of no special case of it.
    pub fn of(rules: &Rules, id: ApiId, values: &[(Value, Recorded)]) -> Self {
        let plainest = Self { host: "unnamed".to_owned(), method: "GET", path: "/".to_owned(), headers: Vec::new() };
        let Some(api) = rules.api(id) else { return plainest };
        let mut candidates = Vec::new();
        for more in 0..4 {
            for service in api.services {
                for &method in if api.methods.is_empty() { &["GET", "POST", "OPTIONS"] } else { api.methods } {
                    let host = service.to_string().replace('*', FILLER);
                    let mut request = Self { host, method, path: path(api, values, more), ..plainest.clone() };
                    request.add_parameters(api, values);
                    candidates.push(request);
                }
            }
        }
        let best = candidates.iter().position(|request| request.classify(rules) == id);
        candidates.swap_remove(best.unwrap_or(0))
    }

    /// A request that is this call again.
    pub fn of_call<T>(rules: &Rules, call: &super::Call<T>) -> Self {
        let Particulars { values, doubts, .. } = call.particulars();
        let mut sources = std::collections::HashSet::new();
        let values: Vec<_> = values.iter().filter(|(value, _)| sources.insert(value.source)).cloned().collect();
        let Some(doubt) = doubts.first().and_then(|&doubt| Some((doubt, rules.api(doubt)?))) else {
            return Self::of(rules, call.api, &values);
        };
        let (mut request, sure) =
            (Self::of(rules, doubt.0, &values), rules.api(call.api).map_or(&[][..], |api| api.conditions));
        let unsure = doubt.1.conditions.iter().filter(|condition| !sure.contains(condition));
        unsure.for_each(|condition| request.add(condition.parameter, FILLER.as_bytes()));
        request
    }

    fn add_parameters(&mut self, api: &Api, values: &[(Value, Recorded)]) {
        api.conditions.iter().for_each(|condition| self.add(condition.parameter, condition.text.as_bytes()));
        for (value, recorded) in values {
            let Source::InParameter(parameter) = value.source else { continue };
            match recorded {
                Recorded::Text(text)
                    if api
                        .conditions
                        .iter()
                        .any(|other| (other.parameter, other.text.as_bytes()) == (parameter, text)) => {}
                Recorded::Text(text) => self.add(parameter, text),
                Recorded::Conflicting => [b"1", b"2"].iter().for_each(|text| self.add(parameter, *text)),
                Recorded::Missing => {}
            }
        }
    }

    pub fn add(&mut self, parameter: Parameter, text: &[u8]) {
        match parameter {
            Parameter::Header(name) => self.headers.push((name, text.to_vec())),
            Parameter::Query(name) => {
                let separator = if self.path.contains('?') { '&' } else { '?' };
                self.path += &format!("{separator}{}={}", encoded(name.as_bytes()), encoded(text));
            }
        }
    }

    fn read<T>(&self, read: impl FnOnce(&ServiceName, Target) -> T) -> T {
        let target =
            Target { method: self.method.as_bytes(), path: self.path.as_bytes(), headers: Headers(&&self.headers[..]) };
        read(&ServiceName::parse(self.host.as_bytes(), None), target)
    }

    pub fn classify(&self, rules: &Rules) -> ApiId {
        self.read(|service, target| rules.classify(service, target))
    }

    /// What a sidecar makes of it.
    pub fn particulars(&self, rules: &Rules) -> Particulars {
        self.read(|service, target| {
            let fitting = rules.apis_at(service).filter(|(_, api)| api.fit(target) != Fit::No);
            let values = fitting.flat_map(|(_, api)| {
                api.values.iter().map(move |&value| (value, Recorded::of(api, value.source, target)))
            });
            let doubts =
                rules.doubts(rules.doubtful_among(service, target), target).filter(|&api| !rules.is_ignored(api));
            Particulars { values: values.collect(), doubts: doubts.collect(), ..Particulars::default() }
        })
    }
}

/// With `more` segments than its pattern needs.
fn path(api: &Api, values: &[(Value, Recorded)], more: usize) -> String {
    let given = |is_wanted: &dyn Fn(Source) -> bool| {
        values.iter().find_map(|(value, recorded)| match recorded {
            Recorded::Text(text) if is_wanted(value.source) => Some(&text[..]),
            _ => None,
        })
    };
    let is_unclear = |is_wanted: &dyn Fn(Source) -> bool| {
        values.iter().any(|(value, recorded)| *recorded == Recorded::Conflicting && is_wanted(value.source))
    };
    let segment = |(at, segment): (u8, &Segment)| match *segment {
        Segment::Literal(text) => text.to_owned(),
        Segment::Variable(suffix) => {
            let text = given(
                &|source| matches!(source, Source::InSegment(index, cut) if index == at && usize::from(cut) == safepar_runtime::request::decoded(suffix.as_bytes()).count()),
            );
            let is_unclear = is_unclear(&|source| matches!(source, Source::InSegment(index, _) if index == at));
            encoded(text.unwrap_or(FILLER.as_bytes())) + suffix + if is_unclear { ";1" } else { "" }
        }
    };
    let mut segments: Vec<_> = (0..).zip(api.path.iter().flat_map(|path| path.segments)).map(segment).collect();
    match given(&|source| source == Source::InRest(segments.len() as u8)) {
        Some(rest) => segments.extend(rest.split(|&byte| byte == b'/').map(encoded)),
        None if is_unclear(&|source| matches!(source, Source::InRest(_))) => segments.push(format!("{FILLER};1")),
        None => segments.extend(vec![FILLER.to_owned(); more]),
    }
    format!("/{}", segments.join("/"))
}
