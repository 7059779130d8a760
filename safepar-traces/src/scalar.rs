//! A value of any type.

use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use std::borrow::Cow;
use std::fmt;

/// A JSON value of any type, since exporters disagree on them. Of an object it is the first value inside.
#[derive(Clone, Debug, Default)]
pub enum Scalar<'a> {
    #[default]
    Absent,
    Text(Cow<'a, str>),
    Whole(i64),
    Real(f64),
    Flag(bool),
    /// Of two or more.
    List(Vec<Self>),
}

impl Scalar<'_> {
    pub fn text(&self) -> &str {
        match self {
            Self::Text(text) => text,
            Self::List(list) => list.first().map_or("", Self::text),
            _ => "",
        }
    }

    /// A header's values. Jaeger and Zipkin have no lists, and get the JSON of one as text.
    pub fn texts(&self) -> Vec<String> {
        match self {
            Self::List(list) => list.iter().flat_map(Self::texts).collect(),
            Self::Text(text) => serde_json::from_str(text).unwrap_or_else(|_| vec![text.to_string()]),
            Self::Whole(number) => vec![number.to_string()],
            _ => Vec::new(),
        }
    }

    pub fn whole(&self) -> Option<i64> {
        match self {
            Self::Whole(number) => Some(*number),
            Self::Real(number) => Some(*number as i64),
            Self::Text(text) => text.trim().parse().ok(),
            _ => None,
        }
    }

    pub fn is_absent(&self) -> bool {
        matches!(self, Self::Absent)
    }
}

struct ScalarVisitor;

impl<'a> Visitor<'a> for ScalarVisitor {
    type Value = Scalar<'a>;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a value")
    }

    fn visit_borrowed_str<E>(self, text: &'a str) -> Result<Self::Value, E> {
        Ok(Scalar::Text(text.into()))
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Scalar::Text(text.to_owned().into()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Self::Value, E> {
        Ok(Scalar::Whole(number))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Self::Value, E> {
        Ok(Scalar::Whole(number as i64))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Self::Value, E> {
        Ok(Scalar::Real(number))
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Self::Value, E> {
        Ok(Scalar::Flag(flag))
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(Scalar::Absent)
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut elements: A) -> Result<Self::Value, A::Error> {
        let Some(first) = elements.next_element()? else { return Ok(Scalar::Absent) };
        let Some(second) = elements.next_element()? else { return Ok(first) };
        let rest = std::iter::from_fn(|| elements.next_element().transpose());
        [Ok(first), Ok(second)].into_iter().chain(rest).collect::<Result<_, _>>().map(Scalar::List)
    }

    fn visit_map<A: MapAccess<'a>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let Some((key, first)) = entries.next_entry::<Scalar, Scalar>()? else { return Ok(Scalar::Absent) };
        // JavaScript has no whole numbers of 64 bits, so one exporter wrote them as two words.
        let mut words = [key.text() == "low", key.text() == "high"].map(|is_it| first.whole().filter(|_| is_it));
        if words == [None; 2] && key.text() != "unsigned" {
            while entries.next_entry::<IgnoredAny, IgnoredAny>()?.is_some() {}
            return Ok(first);
        }
        while let Some((key, word)) = entries.next_entry::<Scalar, Scalar>()? {
            ["low", "high"]
                .iter()
                .zip(&mut words)
                .filter(|(name, _)| **name == key.text())
                .for_each(|(_, place)| *place = word.whole());
        }
        Ok(words[0].zip(words[1]).map_or(first, |(low, high)| Scalar::Whole(high << 32 | (low & 0xffff_ffff))))
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Scalar<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ScalarVisitor)
    }
}
