//! `safepar diff`.

use crate::output::{BOLD, Status, indented, paint};
use crate::policy;
use anyhow::Result;
use safepar_analysis::diff::{Relation, compare};
use safepar_runtime::tables::{Policy, Rules};
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// A crate's folder, a .rs file or a .safepar file
    old: PathBuf,
    /// The same, in its new version
    new: PathBuf,
}

fn name(relation: Relation) -> &'static str {
    match relation {
        Relation::Equivalent => "equivalent",
        Relation::Stricter => "stricter",
        Relation::Looser => "looser",
        Relation::Neither => "neither",
        Relation::Undecided => "undecided",
    }
}

/// The changes that sidecars of the two versions cannot work through together. All others can simply be rolled out.
fn rollout(old: &Rules, new: &Rules) -> Vec<String> {
    let is_changed = |policy: &&Policy| {
        old.policies.iter().any(|was| was.name == policy.name && was.fingerprint != policy.fingerprint)
    };
    let changed = new.policies.iter().filter(is_changed).map(|Policy { name, .. }| {
        format!(
            "To roll out: `{name}` has changed, so it needs two steps. Add the new version beside the old, under another \
            name and in the same mode. Once every sidecar has both, remove the old."
        )
    });
    let protected = |rules: &Rules, key| rules.apis.iter().any(|api| api.key == key && api.protection.is_some());
    let is_new = |subject: &usize| {
        new.alphabet().any(|api| new.protection(api) == Some(*subject) && !protected(old, new.key(api)))
            && new.subjects().nth(*subject).is_some_and(|name| !old.protections.contains(&name))
    };
    let added = (0..new.subjects().count()).filter(is_new).filter_map(|subject| new.subjects().nth(subject)).map(|name| {
        format!("To roll out: `{name}` is new, so keep it in `audit` until every sidecar has the policies that vouch for it.")
    });
    changed.chain(added).collect()
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<Status> {
    let (old, new) = (policy::load(&arguments.old)?, policy::load(&arguments.new)?);
    let comparisons = compare(&old.program, &new.program);
    for comparison in &comparisons {
        writeln!(
            out,
            "{}",
            paint(
                BOLD,
                format_args!("{}: {}", comparison.policy.unwrap_or("protected APIs"), name(comparison.relation()))
            )
        )?;
        for (witness, allows, rejects, policy) in
            [(&comparison.only_old, "old", "new", &new), (&comparison.only_new, "new", "old", &old)]
        {
            match witness.as_ref().map(|witness| &witness.explanation) {
                Some(explanation) => {
                    writeln!(
                        out,
                        "  Only the {allows} version allows this. In the {rejects}, {}",
                        explanation.headline()
                    )?;
                    explanation
                        .line
                        .map(|line| policy.source.line(line))
                        .iter()
                        .try_for_each(|(place, text)| writeln!(out, "  {place}: {text}"))?;
                    write!(out, "{}", indented(&explanation.tree(), 4))?;
                }
                None if comparison.complete => {}
                None => writeln!(
                    out,
                    "  Cannot decide within the limits whether the {allows} version allows anything that the {rejects} does not."
                )?,
            }
        }
    }
    let overall = Relation::overall(&comparisons);
    if comparisons.len() > 1 {
        writeln!(out, "{}", paint(BOLD, format_args!("overall: {}", name(overall))))?;
    }
    for step in rollout(old.program.rules, new.program.rules) {
        writeln!(out, "{step}")?;
    }
    let differs = comparisons.iter().any(|comparison| comparison.only_old.is_some() || comparison.only_new.is_some());
    Ok(if differs {
        Status::Violation
    } else if overall == Relation::Undecided {
        Status::Inconclusive
    } else {
        Status::Fine
    })
}
