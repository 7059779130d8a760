//! Exit statuses, colours, and keeping other people's text from acting on a terminal.

use anstyle::{AnsiColor, Style};
use safepar_runtime::monitor::Verdict;
use std::fmt::Display;
use std::io::Write;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Fine = 0,
    Violation = 1,
    Unusable = 2,
    Inconclusive = 3,
}

pub const BAD: Style = AnsiColor::Red.on_default().bold();
pub const GOOD: Style = AnsiColor::Green.on_default();
pub const UNSURE: Style = AnsiColor::Yellow.on_default();
pub const BOLD: Style = Style::new().bold();

/// The stream takes the colour out again where it is not wanted, as under `NO_COLOR`.
pub fn paint(style: Style, text: impl Display) -> String {
    format!("{style}{text}{style:#}")
}

pub fn style_of(verdict: Verdict) -> Style {
    match verdict {
        Verdict::Accepted => GOOD,
        Verdict::Violated => BAD,
        Verdict::Aborted | Verdict::Inconclusive => UNSURE,
    }
}

/// A line on standard error, if that is still open.
pub fn note(text: impl Display) {
    writeln!(anstream::stderr(), "{text}").ok();
}

/// Spells out control characters, and those that reorder or hide text.
pub fn printable(text: &str) -> String {
    let acts = |character: char| {
        character.is_control()
            || matches!(character, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}')
    };
    text.chars()
        .map(|character| if acts(character) { character.escape_default().to_string() } else { character.to_string() })
        .collect()
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn indented(text: &str, spaces: usize) -> String {
    text.lines().map(|line| format!("{:spaces$}{line}\n", "")).collect()
}
