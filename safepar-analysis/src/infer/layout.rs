//! Steps as text.

use super::steps::{Step, Steps};
use safepar_runtime::tables::{ApiId, MAX_ARMS};

/// Of a part that stays on one line.
pub const WIDTH: usize = 80;

pub struct Layout<'a> {
    /// The text of a call with its body.
    pub call: &'a mut dyn FnMut(ApiId) -> String,
}

/// Each part has its own comment, or none.
fn bracketed([open, close]: [&str; 2], parts: &[(String, String)], separator: &str) -> String {
    let padding = if open.ends_with('{') { " " } else { "" };
    let line = parts.iter().map(|(part, _)| part.as_str()).collect::<Vec<_>>().join(&format!("{separator} "));
    if line.len() <= WIDTH && parts.iter().all(|(part, comment)| comment.is_empty() && !part.contains('\n')) {
        return format!("{open}{padding}{line}{padding}{close}");
    }
    let line = |(index, (part, comment)): (usize, &(String, String))| {
        format!(
            "    {}{}{comment}\n",
            part.replace('\n', "\n    "),
            if index + 1 < parts.len() { separator } else { "" }
        )
    };
    format!("{open}\n{}{close}", parts.iter().enumerate().map(line).collect::<String>())
}

fn plain(parts: impl IntoIterator<Item = String>) -> Vec<(String, String)> {
    parts.into_iter().map(|part| (part, String::new())).collect()
}

impl Layout<'_> {
    /// `visits` is the number that came this far.
    pub fn sequence(&mut self, brackets: [&str; 2], steps: &Steps, visits: usize) -> String {
        let part = |(step, taken): &(Step, usize)| {
            let comment =
                if let Step::Optional(_) = step { format!(" // in {taken} of {visits}") } else { String::new() };
            (self.step(step, *taken), comment)
        };
        bracketed(brackets, &steps.iter().map(part).collect::<Vec<_>>(), ";")
    }

    fn atom(&mut self, steps: &Steps, visits: usize) -> String {
        match &steps[..] {
            [(Step::Call(api), _)] => (self.call)(*api),
            _ => self.sequence(["(", ")"], steps, visits),
        }
    }

    fn step(&mut self, step: &Step, visits: usize) -> String {
        let taken = |steps: &Steps| steps.iter().map(|(_, taken)| *taken).max().unwrap_or(0);
        match step {
            Step::Anything => "..".to_owned(),
            Step::Call(api) => (self.call)(*api),
            Step::Succeeds(api) => format!("{} -> ok", (self.call)(*api)),
            Step::Cases(api, [good, bad]) => {
                let head = format!("{} -> {{", (self.call)(*api));
                let cases = [("ok", good), ("err", bad)]
                    .map(|(outcome, steps)| format!("{outcome} => {}", self.atom(steps, taken(steps))));
                bracketed([&head, "}"], &plain(cases), ",")
            }
            Step::Repeat(round) => {
                format!("{}+", self.atom(&round.iter().map(|&api| (Step::Call(api), visits)).collect(), visits))
            }
            Step::Optional(steps) => match &steps[..] {
                [(repeat @ Step::Repeat(_), _)] => self.step(repeat, visits).trim_end_matches('+').to_owned() + "*",
                _ => format!("{}?", self.atom(steps, visits)),
            },
            Step::Choice(options) => {
                options.iter().map(|steps| self.atom(steps, taken(steps))).collect::<Vec<_>>().join(" | ")
            }
            Step::Block(arms) if arms.len() > MAX_ARMS => {
                format!(
                    "par {{ ({}) >= 0 }}",
                    arms.iter().map(|(api, ..)| (self.call)(*api)).collect::<Vec<_>>().join(" | ")
                )
            }
            Step::Block(arms) => {
                let arm = |&(api, least, most): &(ApiId, usize, Option<usize>)| match ((self.call)(api), least, most) {
                    (call, _, None) => format!("{call} >= {least}"),
                    (call, _, Some(most)) if most == least => format!("{call} == {most}"),
                    (call, 0, Some(most)) => format!("{call} <= {most}"),
                    (call, _, Some(most)) => format!("{call} in {least}..={most}"),
                };
                bracketed(["par {", "}"], &plain(arms.iter().map(arm).collect::<Vec<_>>()), ",")
            }
        }
    }
}
