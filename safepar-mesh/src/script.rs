//! An execution for scripted services to act out.

use crate::{Reply, Request};

#[derive(Clone, Debug)]
pub struct Call {
    pub parent: Option<usize>,
    pub request: Request,
    pub reply: Reply,
    /// Only their order matters. Events with one time happen together, the returns first.
    pub start: i64,
    pub end: i64,
    /// At `end` the caller gives up, and the service never answers.
    pub aborted: bool,
}

/// A parent comes before its calls.
#[derive(Clone, Debug, Default)]
pub struct Script {
    pub calls: Vec<Call>,
}

impl Script {
    pub fn add(
        &mut self,
        parent: Option<usize>,
        request: Request,
        reply: impl Into<Reply>,
        start: i64,
        end: i64,
    ) -> usize {
        self.calls.push(Call { parent, request, reply: reply.into(), start, end, aborted: false });
        self.calls.len() - 1
    }

    /// Reads a notation for tests: `a { b; c | d * 3 -> 500 }` is a call of `a` that calls `b`, and then `c` and three
    /// times `d` together. A call may also end `-> abort`, and have a path and headers, as in `a/rows?id=7@x-who=ann`.
    ///
    /// # Panics
    /// On other text.
    pub fn parse(text: &str) -> Self {
        let spaced = text.replace(';', " ; ");
        let words: Vec<_> = spaced.split_whitespace().collect();
        let (mut script, mut words) = (Self::default(), &words[..]);
        script.sequence(&mut words, None, 0);
        assert!(words.is_empty(), "cannot read {words:?}");
        script
    }

    /// Returns the time of the last event.
    fn sequence(&mut self, words: &mut &[&str], parent: Option<usize>, mut time: i64) -> i64 {
        while !matches!(words, [] | ["}", ..]) {
            let (first, start) = (self.calls.len(), time + 1);
            time = self.call(words, parent, start);
            while eat(words, "|") {
                time = time.max(self.call(words, parent, start));
            }
            time += 1;
            self.calls[first..].iter_mut().filter(|call| call.parent == parent).for_each(|call| call.end = time);
            eat(words, ";");
        }
        time
    }

    fn call(&mut self, words: &mut &[&str], parent: Option<usize>, start: i64) -> i64 {
        let id = self.add(parent, request(next(words)), 200, start, start);
        let mut time = start;
        if eat(words, "{") {
            time = self.sequence(words, Some(id), start);
            assert!(eat(words, "}"), "a brace is not closed");
        }
        let copies = if eat(words, "*") { next(words).parse().expect("a count follows `*`") } else { 1 };
        match eat(words, "->").then(|| next(words)) {
            Some("abort") => self.calls[id].aborted = true,
            Some(status) => self.calls[id].reply.status = status.parse().expect("a status follows `->`"),
            None => {}
        }
        let original = self.calls[id..].to_vec();
        for copy in 1..copies {
            let moved = |parent: usize| if parent >= id { parent + copy * original.len() } else { parent };
            self.calls.extend(original.iter().map(|call| Call { parent: call.parent.map(moved), ..call.clone() }));
        }
        time
    }

    /// Changes every call of a service.
    pub fn with(mut self, service: &str, change: impl Fn(&mut Call)) -> Self {
        self.calls.iter_mut().filter(|call| call.request.service == service).for_each(change);
        self
    }

    pub fn over_http2(mut self) -> Self {
        self.calls.iter_mut().for_each(|call| call.request.http2 = true);
        self
    }

    /// Each once.
    pub fn services(&self) -> std::collections::BTreeSet<&str> {
        self.calls.iter().map(|call| call.request.service.as_str()).collect()
    }
}

fn request(word: &str) -> Request {
    let mut parts = word.split('@');
    let target = parts.next().unwrap_or_default();
    let (service, path) = target.find('/').map_or((target, "/"), |at| target.split_at(at));
    let request = Request { path: path.to_owned(), ..Request::to(service) };
    parts
        .filter_map(|header| header.split_once('='))
        .fold(request, |request, (name, value)| request.header(name, value))
}

fn eat(words: &mut &[&str], word: &str) -> bool {
    words.first() == Some(&word) && words.split_off_first().is_some()
}

fn next<'a>(words: &mut &[&'a str]) -> &'a str {
    words.split_off_first().expect("the script ends early")
}
