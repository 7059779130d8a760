//! Matching a request's path against a pattern, however it is spelt, in one pass and without a copy.

use crate::bytes::{decode_one, decoded, split_once};

/// Segments in a pattern. A request may have any number.
pub const MAX_SEGMENTS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathPattern {
    pub segments: &'static [Segment],
    /// It ends in `{*x}`: any further segments, or none.
    pub rest: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Segment {
    Literal(&'static str),
    /// `{x}`, and the text that follows it, often none.
    Variable(&'static str),
}

impl Segment {
    /// `found` is still encoded.
    pub fn matches(self, found: &[u8]) -> bool {
        let (wanted, skipped) = match self {
            Self::Variable("") => return true,
            Self::Variable(suffix) => {
                (suffix, decoded(found).count().saturating_sub(decoded(suffix.as_bytes()).count()).max(1))
            }
            Self::Literal(text) => (text, 0),
        };
        decoded(found).skip(skipped).eq(decoded(wanted.as_bytes()))
    }
}

/// Whether `%2F`, `%5C` and `\` separate segments. Servers disagree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Slashes {
    Decoded,
    Literal,
}

/// A path without its query, empty segments, dot segments and `;` parameters.
pub struct Path<'a> {
    /// The first segments, still encoded.
    segments: [&'a [u8]; MAX_SEGMENTS],
    depth: usize,
    odd_slashes: bool,
    climbs: bool,
    /// The set of segments that had parameters.
    with_parameters: u32,
    /// No empty segment or dot segment was dropped from this index on.
    is_plain_from: usize,
}

impl<'a> Path<'a> {
    pub fn parse(target: &'a [u8], slashes: Slashes) -> Self {
        let mut path = Self {
            segments: [&[]; MAX_SEGMENTS],
            depth: 0,
            odd_slashes: false,
            climbs: false,
            with_parameters: 0,
            is_plain_from: 0,
        };
        let mut segment = split_once(split_once(target, b'?').0, b'#').0;
        segment = segment.strip_prefix(b"/").unwrap_or(segment);
        let mut unread = segment;
        while let Some((byte, rest)) = decode_one(unread) {
            let plain = unread.starts_with(b"/");
            if plain || (slashes == Slashes::Decoded && matches!(byte, b'/' | b'\\')) {
                path.odd_slashes |= !plain;
                path.push(segment.get(..segment.len() - unread.len()).unwrap_or_default());
                segment = rest;
            }
            unread = rest;
        }
        path.push(segment);
        path
    }

    fn push(&mut self, segment: &'a [u8]) {
        let ((name, parameters), before) = (split_once(segment, b';'), self.depth);
        if decoded(name).eq(*b"..") {
            self.climbs = true;
            self.depth = self.depth.saturating_sub(1);
        } else if !name.is_empty() && !decoded(name).eq(*b".") {
            if let Some(place) = self.segments.get_mut(self.depth) {
                *place = name;
                self.with_parameters &= !(1 << before);
                self.with_parameters |= u32::from(parameters.is_some()) << before;
            }
            self.depth += 1;
            return;
        }
        self.is_plain_from = self.is_plain_from.max(before + 1);
    }

    /// Whether [`Slashes::Literal`] is worth a try. With `..` it is not: `/public/..%2Fsecret` must not be public.
    pub fn has_second_reading(&self) -> bool {
        self.odd_slashes && !self.climbs
    }

    pub fn matches(&self, pattern: &PathPattern) -> bool {
        (self.depth == pattern.segments.len() || (pattern.rest && self.depth > pattern.segments.len()))
            && pattern.segments.iter().zip(&self.segments).all(|(wanted, found)| wanted.matches(found))
    }

    /// Up to `count` segments from `start` on. `None` if a server that tidies no path would read them otherwise, or if some
    /// of them lie too deep to have been kept.
    pub fn segments(&self, start: usize, count: usize) -> Option<&[&'a [u8]]> {
        let range = start.min(self.depth)..start.saturating_add(count).min(self.depth);
        let segments = self.segments.get(range.clone())?;
        let has_parameters = range.into_iter().any(|index| self.with_parameters >> index & 1 == 1);
        let has_gaps = count > 1 && !segments.is_empty() && self.is_plain_from > start;
        (!has_parameters && !has_gaps).then_some(segments)
    }
}

#[cfg(test)]
mod tests {
    use crate::request::Segment::{self, Literal, Variable};
    use crate::request::{Api, Fit, PathPattern};

    fn fit(segments: &'static [Segment], rest: bool, path: &str) -> Fit {
        Api { path: Some(PathPattern { segments, rest }), ..Api::default() }.fit_of_path(path.as_bytes())
    }

    const DATABASE: &[Segment] = &[Literal("databases"), Variable("")];

    #[test]
    fn other_paths_do_not_match() {
        for path in
            ["/", "/databases", "/databases/", "/databases/a/b", "/Databases/a", "/x?/databases/a", "/databases/a/.."]
        {
            assert_eq!(fit(DATABASE, false, path), Fit::No, "{path}");
        }
    }

    #[test]
    fn an_encoded_slash_may_be_part_of_a_name_but_cannot_climb() {
        assert_eq!(fit(DATABASE, false, "/databases/a%2Fb"), Fit::EncodedSlashes);
        assert_eq!(fit(&[Literal("public")], true, "/public/..%2Fsecret"), Fit::No);
    }

    #[test]
    fn the_rest_is_any_number_of_segments() {
        for path in ["/files".to_owned(), "/files/a".to_owned(), format!("/files{}", "/a".repeat(100))] {
            assert_eq!(fit(&[Literal("files")], true, &path), Fit::Yes, "{path}");
        }
    }

    #[test]
    fn every_spelling_of_a_path_matches() {
        let mut random = fastrand::Rng::with_seed(1);
        let detour = format!("{}{}/", "/x".repeat(40), "/..".repeat(40));
        for _ in 0..2000 {
            let mut path = String::new();
            for segment in ["databases", "orders"] {
                path +=
                    random.choice(["/", "//", "/./", "/x/../", "/%2e/", "/x/%2E%2e/", "%2f", "\\", &detour]).unwrap();
                for byte in segment.bytes() {
                    path += &if random.bool() { format!("%{byte:02x}") } else { char::from(byte).to_string() };
                }
                path += random.choice(["", "", ";v=1"]).unwrap();
            }
            path += random.choice(["", "/", "?a=/b/../..", "#x/y", "/."]).unwrap();
            assert_eq!(fit(DATABASE, false, &path), Fit::Yes, "{path}");
            assert_eq!(fit(&[Literal("databases"), Literal("order")], false, &path), Fit::No, "{path}");
        }
    }
}
