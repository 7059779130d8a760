//! `safepar graph`.

use anyhow::{Result, ensure};
use safepar_analysis::graph::{Label, Size, transitions};
use safepar_runtime::tables::{Check, Policy, Rules, Test, Ties};
use std::io::Write;
use std::path::PathBuf;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Dot,
    Mermaid,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// A crate's folder, a .rs file or a .safepar file
    policy: PathBuf,
    #[arg(long, value_enum, default_value = "dot")]
    format: Format,
    /// Draw only the policy of this name
    #[arg(long)]
    name: Option<String>,
}

struct Drawing {
    title: String,
    /// A name, and whether a body or a branch may end there.
    states: Vec<(String, bool)>,
    /// From, to, the label, and whether it is a fork or a join.
    edges: Vec<(usize, usize, String, bool)>,
}

/// As the policy has them, but with nothing that a drawing's syntax could take for its own.
fn values(ties: &Ties) -> String {
    let text = |&Check { value, test, text }: &Check| match test {
        Test::Counts => None,
        Test::IsConstant => {
            let is_plain = |letter: char| letter.is_alphanumeric() || " -_./:@".contains(letter);
            Some(format!("{}: '{}'", value.name, text.replace(|letter| !is_plain(letter), "?")))
        }
        _ if text == value.name => Some(text.to_owned()),
        _ => Some(format!("{}: {text}", value.name)),
    };
    let values: Vec<_> = ties.checks.iter().filter_map(text).collect();
    if values.is_empty() { String::new() } else { format!("({})", values.join(", ")) }
}

fn drawing(rules: &Rules, policy: &Policy) -> Drawing {
    let text = |label| match label {
        Label::Call(api, site, ties) => {
            let values = ties.map(|ties| values(&policy.ties[ties.index()])).unwrap_or_default();
            format!("call {}{values}, push {}", rules.api(api).map_or("_", |api| api.name), site.0)
        }
        Label::Return(site, None) => format!("return, pop {}", site.0),
        Label::Return(site, Some(outcome)) => {
            format!("return {}, pop {}", rules.outcomes[outcome.index()].name, site.0)
        }
        Label::Fork => "fork".to_owned(),
        Label::Join(block) => {
            let arms = policy.block(block).arms.iter().enumerate().map(|(index, arm)| {
                let by = arm.by.map(|by| format!(" by {by}")).unwrap_or_default();
                match arm.max {
                    None => format!("arm {index} >= {}{by}", arm.min),
                    Some(max) if max == arm.min => format!("arm {index} == {max}{by}"),
                    Some(max) => format!("arm {index} in {}..={max}{by}", arm.min),
                }
            });
            format!(
                "join {}{}",
                if policy.firsts.contains(&block) { "first " } else { "" },
                arms.chain(policy.block(block).open.then(|| "..".to_owned())).collect::<Vec<_>>().join(", ")
            )
        }
    };
    let Size { states, bits, transitions: count } = Size::of(policy);
    let name = |(id, state): (usize, &safepar_runtime::tables::State)| {
        (state.arm.map_or(format!("q{id}"), |arm| format!("q{id} (arm {arm})")), state.ends)
    };
    Drawing {
        title: format!("{}: {states} states, {bits} bits, {count} transitions", policy.name),
        states: policy.states.iter().enumerate().map(name).collect(),
        edges: transitions(policy)
            .into_iter()
            .map(|(from, label, to)| {
                (from.index(), to.index(), text(label), matches!(label, Label::Fork | Label::Join(_)))
            })
            .collect(),
    }
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<()> {
    let rules = crate::policy::load(&arguments.policy)?.program.rules;
    let chosen = rules.policies.iter().filter(|policy| arguments.name.as_ref().is_none_or(|name| name == policy.name));
    let drawings: Vec<_> = chosen.map(|policy| drawing(rules, policy)).collect();
    let names: Vec<_> = rules.policies.iter().map(|policy| policy.name).collect();
    ensure!(!drawings.is_empty(), "there is no such policy to draw; the policies are: {}", names.join(", "));
    match arguments.format {
        Format::Dot => dot(&drawings, out),
        Format::Mermaid => mermaid(&drawings, out),
    }
}

fn dot(drawings: &[Drawing], out: &mut dyn Write) -> Result<()> {
    writeln!(out, "digraph {{\n  rankdir=LR;")?;
    for (policy, drawing) in drawings.iter().enumerate() {
        writeln!(
            out,
            "  subgraph cluster_{policy} {{\n    label=\"{}\";\n    p{policy} [shape=point];\n    p{policy} -> p{policy}q0;",
            drawing.title
        )?;
        for (id, (name, ends)) in drawing.states.iter().enumerate() {
            writeln!(out, "    p{policy}q{id} [label=\"{name}\", peripheries={}];", 1 + u8::from(*ends))?;
        }
        for (from, to, label, is_block) in &drawing.edges {
            writeln!(
                out,
                "    p{policy}q{from} -> p{policy}q{to} [label=\"{label}\"{}];",
                if *is_block { ", style=dashed" } else { "" }
            )?;
        }
        writeln!(out, "  }}")?;
    }
    Ok(writeln!(out, "}}")?)
}

fn mermaid(drawings: &[Drawing], out: &mut dyn Write) -> Result<()> {
    writeln!(out, "flowchart LR")?;
    for (policy, drawing) in drawings.iter().enumerate() {
        writeln!(out, "  subgraph p{policy} [\"{}\"]\n    p{policy}start[\"start\"] --> p{policy}q0", drawing.title)?;
        for (id, (name, ends)) in drawing.states.iter().enumerate() {
            let rings = 2 + usize::from(*ends);
            writeln!(out, "    p{policy}q{id}{}\"{name}\"{}", "(".repeat(rings), ")".repeat(rings))?;
        }
        for (from, to, label, is_block) in &drawing.edges {
            writeln!(
                out,
                "    p{policy}q{from} {}|\"{}\"| p{policy}q{to}",
                if *is_block { "-.->" } else { "-->" },
                label.replace('>', "#gt;")
            )?;
        }
        writeln!(out, "  end")?;
    }
    Ok(())
}
