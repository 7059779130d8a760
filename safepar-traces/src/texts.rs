//! The texts that spans refer to, each kept once.

use std::collections::HashMap;
use std::sync::Arc;

/// An index into a table of texts. 0 is the empty text.
pub type TextId = u32;

/// About what the table spends on a text besides its bytes.
const OVERHEAD: usize = 72;

#[derive(Clone, Default)]
pub struct Texts {
    ids: HashMap<Arc<str>, TextId>,
    texts: Vec<Arc<str>>,
    bytes: usize,
}

impl Texts {
    pub fn get(&self, id: TextId) -> &str {
        id.checked_sub(1).map_or("", |index| &self.texts[index as usize])
    }

    pub fn all(&self) -> impl Iterator<Item = &str> {
        std::iter::once("").chain(self.texts.iter().map(|text| &**text))
    }

    /// `None` if the table has `limit` others.
    pub fn intern(&mut self, text: &str, limit: usize) -> Option<(Arc<str>, TextId)> {
        if !self.ids.contains_key(text) && self.texts.len() < limit {
            let (text, id) = (Arc::<str>::from(text), self.texts.len() as TextId + 1);
            self.bytes += text.len() + OVERHEAD;
            self.texts.push(text.clone());
            self.ids.insert(text, id);
        }
        self.ids.get_key_value(text).map(|(text, id)| (text.clone(), *id))
    }

    /// A table to read from, with another text under each id.
    pub fn map(&self, mut change: impl FnMut(&str) -> String) -> Self {
        Self { texts: self.texts.iter().map(|text| change(text).into()).collect(), ..Self::default() }
    }
}

/// The tables that all spans share.
#[derive(Default)]
pub struct Tables<T = Texts> {
    pub services: T,
    pub names: T,
    /// See [`crate::route`].
    pub routes: T,
    pub trace_ids: T,
}

impl Tables {
    pub fn bytes(&self) -> usize {
        [&self.services, &self.names, &self.routes, &self.trace_ids].iter().map(|texts| texts.bytes).sum()
    }
}
