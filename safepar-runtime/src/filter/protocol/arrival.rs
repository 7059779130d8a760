//! What a request is at its callee: the bodies that its state continues, the runs that it starts, and who vouches for it.

use super::findings::Loss;
use super::identity::{MAX_KNOWN_SERVICES, Services};
use super::particulars::Live;
use super::slots::Random;
use super::state::{self, Entry, RequestState, Route, Told};
use super::{policy, policy_by_fingerprint, policy_by_name};
use crate::extras;
use crate::filter::http::Request;
use crate::monitor::{Ban, Ending, Fault, Origin, Salt, Scope, Taken, Verdict};
use crate::numbering::{Id, Numbering};
use crate::request::Target;
use crate::tables::{ApiId, Rules, SiteId, StateId, members};
use arrayvec::ArrayVec;

/// A policy can both forbid a call and start a run at it.
pub const BODIES_PER_POLICY: usize = 2;

/// One policy's interest in a request.
#[derive(Clone, Copy)]
pub struct Body {
    pub policy: u8,
    pub role: Role,
    /// A fault in it is a violation.
    pub strict: bool,
    /// The request is a CORS preflight, as were all on the way here from its root.
    pub in_preflight: bool,
    pub entry: StateId,
    /// How it ends, if that is known from the start. It then has no frame.
    pub settled: Option<Settled>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Root(SiteId),
    /// Its caller expects the ending under this fingerprint.
    Callee(u32),
}

#[derive(Clone, Copy)]
pub enum Settled {
    Failed(Fault),
    Forbidden(Fault),
    Lost(Loss),
}

impl Settled {
    pub fn ending(self) -> Ending {
        match self {
            Self::Failed(fault) | Self::Forbidden(fault) => Ending::Failed(fault.kind),
            Self::Lost(_) => Ending::Lost,
        }
    }

    pub fn told(self) -> Told {
        if let Self::Forbidden(fault) = self { Told::Forbidden(fault.kind) } else { Told::Ended(self.ending()) }
    }
}

pub struct Arrival<'a> {
    /// What the request is under each of this workload's names, and last what its caller asked for, if that is another.
    pub apis: ArrayVec<ApiId, { MAX_KNOWN_SERVICES + 1 }>,
    pub bodies: &'a mut Vec<Body>,
    /// The variables that the bodies of policies with values start with.
    pub scopes: &'a mut Vec<(usize, Scope)>,
    /// The set of policies whose runs start here with a value that a route has taken out of the path.
    pub rewritten: u64,
    /// The set of protections of the other APIs that it may be a call of.
    in_doubt: u64,
    /// Its state has a policy that this module lacks.
    pub has_unknown_policy: bool,
    /// Sets of protections: those that a step vouches for, and those for which that cannot be told.
    vouched: u64,
    doubtful: u64,
    /// The set of policies in whose runs this request is a step.
    carried: u64,
}

fn bit(subject: Option<usize>) -> u64 {
    subject.map_or(0, |subject| 1 << subject)
}

impl<'a> Arrival<'a> {
    pub fn new(
        rules: &Rules,
        services: &Services,
        (request, target): (&Request, Target),
        state: Option<&RequestState>,
        random: &mut Random,
        (bodies, scopes): (&'a mut Vec<Body>, &'a mut Vec<(usize, Scope)>),
    ) -> Self {
        bodies.clear();
        scopes.clear();
        let mut arrival = Self {
            apis: ArrayVec::new(),
            bodies,
            scopes,
            rewritten: 0,
            in_doubt: 0,
            has_unknown_policy: false,
            vouched: 0,
            doubtful: 0,
            carried: 0,
        };
        arrival.apis.extend(services.classify(rules, request.authority, target));
        let candidates = if extras::are_used() { services.doubtful(rules, target) } else { ArrayVec::new() };
        let live = Live { rules, target, api: arrival.api(), candidates: &candidates };
        arrival.in_doubt = live.doubts().fold(0, |set, api| set | bit(rules.protection(api)));
        match state.map(|state| (state, state.route())) {
            Some((state, Some(route))) => arrival.continue_steps(services, (state, route), (request, live), random),
            Some((state, None)) => arrival.continue_bodies(rules, state),
            None => {}
        }
        arrival.start_runs((request, live), random);
        arrival
    }

    /// The one that it is reported as.
    pub fn api(&self) -> ApiId {
        self.apis.first().copied().unwrap_or(ApiId::UNNAMED)
    }

    /// The verdict of each protection that covers the request.
    pub fn protections(&self, rules: &Rules) -> impl Iterator<Item = (usize, Verdict)> + use<> {
        let covering = self.apis.iter().fold(self.in_doubt, |set, &api| set | bit(rules.protection(api)));
        let [vouched, doubtful] = [self.vouched, self.doubtful];
        members(covering).map(move |subject| match [vouched, doubtful].map(|set| set >> subject & 1) {
            [1, _] => (subject, Verdict::Accepted),
            [_, 1] => (subject, Verdict::Inconclusive),
            _ => (subject, Verdict::Violated),
        })
    }

    /// A step that names an API also vouches for the same requests under the workload's other names.
    fn vouch_for(&mut self, rules: &Rules, named: ApiId) {
        let shape = |id| {
            rules.api(id).filter(|api| api.protection.is_some()).map(|api| (api.methods, api.path, api.conditions))
        };
        let twins = self.apis.iter().filter(|&&api| shape(api) == shape(named));
        self.vouched |= twins.fold(0, |set, &api| set | bit(rules.protection(api)));
    }

    fn continue_steps(
        &mut self,
        services: &Services,
        (state, route): (&RequestState, Route),
        (request, live): (&Request, Live),
        random: &mut Random,
    ) {
        let (rules, own) = (live.rules, self.apis.clone());
        let is_routed_here = services.has_route(route.route_key);
        let asked = services.apis(rules).find(|(_, api)| api.key == route.asked).map(|(id, _)| id);
        let asked = asked.or_else(|| rules.alphabet().find(|&id| is_routed_here && rules.key(id) == route.asked));
        if let Some(asked) = asked.filter(|asked| *asked != ApiId::UNNAMED && !own.contains(asked)) {
            self.apis.try_push(asked).ok();
        }
        for step in state.entries().filter_map(|entry| if let Entry::Step(step) = entry { Some(step) } else { None }) {
            if let Some(asked) = asked.filter(|_| step.named && !step.by_route) {
                self.vouch_for(rules, asked);
            }
            let Some(index) = policy_by_fingerprint(rules, Numbering::Stable, step.fingerprint) else {
                self.other_version(rules, step);
                continue;
            };
            let policy = policy(rules, index);
            let origin = if step.in_block {
                Origin::In(Id::read(step.origin, policy, Numbering::Stable))
            } else {
                Origin::At(Id::read(step.origin, policy, Numbering::Stable))
            };
            let entry = Id::read(step.entry, policy, Numbering::Stable);
            let taken = Taken { entry, site: Id::read(step.site, policy, Numbering::Stable), named: step.named };
            let names = |api| step.named && policy.takes_alike(origin, taken, api) == Some(true);
            own.iter().filter(|&&api| names(api)).for_each(|&api| self.vouch_for(rules, api));

            let mut bans = own.iter().copied().chain(live.doubts()).filter(|&api| !rules.is_ignored(api));
            let ban =
                bans.find_map(|api| policy.ban(origin, (!step.ignored).then_some(taken), api, &Live { api, ..live }));
            let is_misdirected = step.named && !is_routed_here && !services.apis(rules).any(|(api, _)| names(api));
            let settled = match ban {
                Some(Ban::Forbidden(fault)) => Some(Settled::Forbidden(fault)),
                Some(Ban::Excluded(fault)) => Some(Settled::Failed(fault)),
                None if step.ignored => continue,
                None if is_misdirected && services.are_certain && !request.is_mirrored() => {
                    Some(Settled::Failed(Fault::MISDIRECTED))
                }
                None => is_misdirected.then_some(Settled::Lost(Loss::Misdirected)),
            };
            let strict = step.strict && (!step.optional || matches!(ban, Some(Ban::Forbidden(_))));
            self.carried |= u64::from(!step.ignored && !is_misdirected) << index;
            let in_preflight = step.in_preflight && request.is_preflight;
            if policy.has_values() && settled.is_none() {
                self.add_scope(index, state.scope(step.fingerprint).unwrap_or_else(|| Scope::new(random.salt())));
            }
            self.add(Body {
                policy: index as u8,
                role: Role::Callee(step.fingerprint),
                in_preflight,
                strict,
                entry,
                settled,
            });
        }
    }

    #[cold]
    fn other_version(&mut self, rules: &Rules, step: state::Step) {
        match policy_by_name(rules, step.name_key) {
            _ if step.ignored => {}
            None => self.has_unknown_policy = true,
            Some(index) => self.add(Body {
                policy: index as u8,
                role: Role::Callee(step.fingerprint),
                strict: step.strict && !step.optional,
                in_preflight: false,
                entry: StateId::default(),
                settled: Some(Settled::Lost(Loss::OtherVersion)),
            }),
        }
    }

    /// State from the first release has ids that only the same crate can read.
    #[cold]
    fn continue_bodies(&mut self, rules: &Rules, state: &RequestState) {
        let is_here = self.apis.contains(&state.api) || (self.apis.is_empty() && state.api == ApiId::UNNAMED);
        for body in state.entries().filter_map(|entry| if let Entry::Body(body) = entry { Some(body) } else { None }) {
            let Some(index) = policy_by_fingerprint(rules, Numbering::Own, body.crate_fingerprint) else {
                self.doubtful |= if body.vouches { u64::MAX } else { 0 };
                continue;
            };
            if is_here && body.vouches {
                self.vouch_for(rules, state.api);
            }
            self.carried |= u64::from(is_here) << index;
            self.add(Body {
                policy: index as u8,
                role: Role::Callee(body.crate_fingerprint),
                strict: body.strict,
                in_preflight: false,
                entry: body.state,
                settled: (!is_here).then_some(Settled::Lost(Loss::Misdirected)),
            });
        }
    }

    fn start_runs(&mut self, (request, live): (&Request, Live), random: &mut Random) {
        let rules = live.rules;
        for api in self.apis.clone().into_iter().chain(live.doubts()) {
            for index in members(rules.root_of(api) & !self.carried) {
                let policy = policy(rules, index);
                let in_preflight = request.is_preflight && rules.api(api).is_some_and(|api| api.methods.is_empty());
                let salt = if policy.has_values() { random.salt() } else { Salt::default() };
                // Its doubts are other readings of what it is called first.
                let (first, live) = (if self.apis.contains(&api) { api } else { live.api }, Live { api, ..live });
                let (entry, site, settled) = match policy.start_run(first, &live, (salt, in_preflight)) {
                    Some(Ok(watch)) => {
                        if policy.has_values() {
                            self.rewritten |= u64::from(watch.ticket.is_unsure) << index;
                            self.add_scope(index, watch.scope.unwrap_or(Scope::new(salt)));
                        }
                        (watch.entry, watch.ticket.site, None)
                    }
                    Some(Err(fault)) => (StateId::default(), SiteId::default(), Some(Settled::Failed(fault))),
                    None => continue,
                };
                self.carried |= 1 << index;
                let (policy, role) = (index as u8, Role::Root(site));
                self.add(Body { policy, role, in_preflight, strict: true, entry, settled });
            }
        }
    }

    fn add_scope(&mut self, policy: usize, scope: Scope) {
        if self.scopes.len() < self.scopes.capacity() {
            self.scopes.push((policy, scope));
        }
    }

    fn add(&mut self, body: Body) {
        if self.bodies.len() < self.bodies.capacity() {
            self.bodies.push(body);
        }
    }
}
