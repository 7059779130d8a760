//! Names that a policy can have.

use safepar_compiler::KEYWORDS;
use std::collections::BTreeSet;

#[derive(Clone)]
pub struct Names(BTreeSet<String>);

impl Names {
    pub fn new() -> Self {
        Self(KEYWORDS.map(str::to_owned).into())
    }

    /// The words of a text in ASCII and snake case, with a number if that is taken.
    pub fn fresh(&mut self, text: &str) -> String {
        let (text, mut spaced) = (deunicode::deunicode(text), String::new());
        for (letter, before) in text.chars().zip([' '].into_iter().chain(text.chars())) {
            spaced.extend((letter.is_ascii_uppercase() && before.is_ascii_lowercase()).then_some(' '));
            spaced.push(if letter.is_ascii_alphanumeric() { letter.to_ascii_lowercase() } else { ' ' });
        }
        let mut words: Vec<_> = spaced.split_whitespace().take(8).collect();
        words.dedup();
        let name = words.join("_");
        let name =
            if name.starts_with(|first: char| first.is_ascii_alphabetic()) { name } else { format!("host_{name}") };
        let numbered = (1..).map(|copy| if copy == 1 { name.clone() } else { format!("{name}_{copy}") });
        numbered.into_iter().find(|name| self.0.insert(name.clone())).unwrap_or_default()
    }
}
