//! Reading a value out of a request, without a copy.

use super::fields::Headers;
use super::parameters::Parameter;
use super::path::{Path, PathPattern, Slashes};
use crate::bytes::decoded;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Value {
    pub name: &'static str,
    pub source: Source,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Source {
    /// The segment at this index, without this many last bytes.
    InSegment(u8, u8),
    /// The segments from this index on, with `/` between them.
    InRest(u8),
    InParameter(Parameter),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    One,
    /// It is absent or empty.
    Missing,
    /// Servers would disagree on it.
    Conflicting,
}

impl Source {
    pub(super) fn find(
        self,
        pattern: Option<&PathPattern>,
        (path, headers): (&[u8], Headers),
        write: &mut dyn FnMut(u8),
    ) -> Found {
        let (start, count, cut) = match self {
            Self::InSegment(index, cut) => (index.into(), 1, cut.into()),
            Self::InRest(index) => (index.into(), usize::MAX, 0),
            Self::InParameter(parameter) => return find_parameter(parameter, path, headers, write),
        };
        let readings = [Slashes::Decoded, Slashes::Literal].map(|slashes| Path::parse(path, slashes));
        let fitting = readings.iter().filter(|path| pattern.is_none_or(|pattern| path.matches(pattern)));
        let mut texts = fitting.map(|path| path.segments(start, count).map(|segments| joined(segments, cut)));
        match (texts.next(), texts.next()) {
            (None, _) => Found::Missing,
            (Some(Some(text)), other)
                if other.clone().is_none_or(|other| other.is_some_and(|other| other.eq(text.clone()))) =>
            {
                text.for_each(write);
                Found::One
            }
            _ => Found::Conflicting,
        }
    }
}

fn joined<'a>(segments: &'a [&'a [u8]], cut: usize) -> impl Iterator<Item = u8> + Clone {
    let text = segments.iter().flat_map(|segment| [b'/'].into_iter().chain(decoded(segment))).skip(1);
    text.clone().take(text.count().saturating_sub(cut))
}

fn find_parameter(parameter: Parameter, path: &[u8], headers: Headers, write: &mut dyn FnMut(u8)) -> Found {
    let (mut first, mut is_seen_by_all, mut differs) = (None, false, false);
    parameter.each(path, headers, &mut |text, is_sure| {
        differs |= parameter.decode(first.get_or_insert(text)).ne(parameter.decode(text));
        differs |= text.contains(&parameter.separator());
        is_seen_by_all |= is_sure;
    });
    match first {
        Some(_) if differs || !is_seen_by_all => Found::Conflicting,
        None | Some([]) => Found::Missing,
        Some(text) => {
            parameter.decode(text).for_each(write);
            Found::One
        }
    }
}
