//! What sidecars tell each other, and what each decides.
//!
//! A call passes four times: [`send`] at its caller, [`admit`] at its callee, [`answer`] there, and [`receive`] at its
//! caller again. A pass takes what it reads as arguments, changes only [`slots`], tells its findings to a
//! [`findings::Report`], and returns what it has decided.

pub mod admit;
pub mod answer;
pub mod arrival;
mod base64;
pub mod callee;
pub mod findings;
pub mod handle;
pub mod identity;
pub mod outlook;
mod particulars;
pub mod receive;
pub mod room;
pub mod send;
pub mod slots;
pub mod state;
pub mod wait;

use super::config::{Config, Direction};
use crate::monitor::{Fault, Verdict};
use crate::numbering::{Fnv, Numbering};
use crate::tables::{Policy, Rules};
use findings::{Call, Report};
use identity::Workload;
use state::{Key, sha256};

/// All that is fixed once a filter has started.
pub struct Sidecar {
    pub rules: &'static Rules,
    pub config: Config,
    pub workload: Workload,
    /// The key of this filter's member in a carrier, and the prefix of its shared data. It follows from the crate's
    /// name alone, so that it lasts through changes to the policies, and two filters never touch each other's.
    pub member: String,
    pub state_header: String,
    /// The first signs.
    pub keys: Vec<Key>,
}

/// Why a call or an answer cannot lead to acceptance.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Objection {
    Violated,
    Inconclusive,
    /// Nothing can be judged, and a client could have brought that about, so `on_inconclusive` has no say.
    Blind,
}

/// See [`Sidecar::member`].
pub fn member_name(filter: &str) -> String {
    sha256(&[filter.as_bytes()]).iter().take(3).fold("safepar-".to_owned(), |name, byte| format!("{name}{byte:02x}"))
}

impl Sidecar {
    pub fn new(name: &str, rules: &'static Rules, config: Config, workload: Workload) -> Self {
        let member = member_name(name);
        // Without a key the MAC is a checksum, which still tells state from noise.
        let secrets = config.secrets.iter().map(String::as_str).chain(config.secrets.is_empty().then_some(""));
        let keys = secrets.map(|secret| Key::new(secret.as_bytes(), name)).collect();
        Self { rules, config, workload, state_header: format!("x-{member}"), member, keys }
    }

    /// It is both the caller's sidecar and the callee's, so state goes from one pass to the next without a seal.
    pub fn is_proxy(&self) -> bool {
        self.config.direction == Some(Direction::Both)
    }

    /// The one place that decides between failing open and failing closed, and counts it.
    pub fn refuses(&self, subject: usize, objection: Objection, report: &mut impl Report) -> bool {
        if objection == Objection::Inconclusive && !self.config.deny_inconclusive {
            return false;
        }
        let enforced = self.config.enforces(subject);
        report.refusal(subject, enforced);
        enforced
    }

    /// Judges a call of a protected API. Returns whether it is refused.
    fn guard(&self, subject: usize, verdict: Verdict, call: Call, report: &mut impl Report) -> bool {
        report.verdict(subject, verdict);
        match verdict {
            Verdict::Violated => {
                report.violation(subject, Fault::UNVOUCHED, call);
                self.refuses(subject, Objection::Violated, report)
            }
            Verdict::Inconclusive => self.refuses(subject, Objection::Inconclusive, report),
            _ => false,
        }
    }
}

/// An index that is out of range reads as a policy with no steps.
fn policy(rules: &Rules, index: usize) -> &'static Policy {
    static NONE: Policy = Policy::EMPTY;
    rules.policies.get(index).unwrap_or(&NONE)
}

fn policy_by_fingerprint(rules: &Rules, numbering: Numbering, fingerprint: u32) -> Option<usize> {
    rules.policies.iter().position(|policy| numbering.fingerprint(policy) == fingerprint)
}

/// Tells another version of a policy from one that this build lacks altogether.
fn name_key(policy: &Policy) -> u16 {
    Fnv::START.field(policy.name.bytes()).short()
}

fn policy_by_name(rules: &Rules, key: u16) -> Option<usize> {
    rules.policies.iter().position(|policy| name_key(policy) == key)
}
