//! Random policies with their source, words near their languages, and interleavings of those.

use crate::reference::{APIS, Arm, Item, Policy, Timed, Word};
use fastrand::Rng;

pub struct Generator {
    pub random: Rng,
    /// Open blocks stand only where the reference for executions can tell which calls they take.
    pub tidy: bool,
    /// It also makes the forms that the paper lacks: values, `par first`, and arms that differ in their outcome.
    pub extended: bool,
}

type Written = (Policy, String);

fn empty() -> Policy {
    Policy::Sequence(Vec::new())
}

fn sequence(steps: Vec<Written>) -> Written {
    let (steps, texts): (Vec<_>, Vec<_>) = steps.into_iter().unzip();
    (Policy::Sequence(steps), format!("({})", texts.join("; ")))
}

fn choice(left: Written, right: Written) -> Written {
    (Policy::Choice(Box::new(left.0), Box::new(right.0)), format!("({} | {})", left.1, right.1))
}

fn star(inner: Written) -> Written {
    (Policy::Star(Box::new(inner.0)), format!("({})*", inner.1))
}

impl Generator {
    /// The body of `root`, and the source of a crate whose policy `p` has it.
    pub fn policy(&mut self) -> Written {
        let (body, text) = self.body(3);
        let valued = APIS[..5].iter().map(|api| format!(r#"api {api} {{ header: "x-v" = "{{v}}" }} "#));
        let apis = if self.extended {
            valued.collect::<String>() + "api root;"
        } else {
            "api root, a, b, c, d, e;".to_owned()
        };
        (body, format!("{apis} let tree = !e {{ tree* }}; policy p = root {{ {text} }};"))
    }

    fn api(&mut self) -> char {
        APIS[self.random.usize(..5)]
    }

    /// The meaning of `_` and `without` depends on their rivals, so they come in whole bodies, where those are known.
    fn body(&mut self, depth: u8) -> Written {
        let (api, other) = (self.api(), self.api());
        match self.random.u8(..if depth == 0 { 3 } else { 16 }) {
            0 | 1 => sequence(Vec::new()),
            2 => (Policy::Block { arms: Vec::new(), open: true, stop: None }, "..".to_owned()),
            3 => (Policy::Without { banned: api, stop: None }, format!(".. without {api}")),
            4 => sequence(vec![
                (Policy::Without { banned: other, stop: Some(api) }, format!(".. without {other}")),
                self.call_of(api, depth),
            ]),
            5 => star(choice(self.call_of(api, depth), self.wildcard("_", api, depth))),
            6 => {
                let branches = vec![self.call_of(api, depth), self.wildcard("_", api, depth)];
                self.block(branches, false, None)
            }
            7..=9 => {
                let stop = self.random.bool().then_some(api);
                let before = self.random.bool().then(|| self.call_of(other, depth));
                let branches = (0..self.random.usize(..3)).map(|_| self.call(depth)).collect();
                let block = match self.extended.then(|| self.random.u8(..3)) {
                    Some(0) => self.first(branches, stop),
                    Some(1) => self.siblings(depth, true, stop),
                    _ => self.block(branches, true, stop),
                };
                sequence(before.into_iter().chain([block]).chain(stop.map(|api| self.call_of(api, depth))).collect())
            }
            _ => self.expr(depth, 3),
        }
    }

    fn expr(&mut self, depth: u8, size: u8) -> Written {
        let part = |generator: &mut Self| generator.expr(depth, size - 1);
        match self.random.u8(..if size == 0 { 1 } else { 26 }) {
            0..=4 => self.call(depth),
            5..=9 => sequence(vec![part(self), part(self)]),
            10..=12 => choice(part(self), part(self)),
            13 | 14 => star(part(self)),
            15 => {
                let (inner, text) = part(self);
                // As an alternative, the first round keeps its variables to itself.
                let once = if self.extended {
                    Policy::Choice(Box::new(inner.clone()), Box::new(inner.clone()))
                } else {
                    inner.clone()
                };
                (Policy::Sequence(vec![once, Policy::Star(Box::new(inner))]), format!("({text})+"))
            }
            16 => {
                let (inner, text) = part(self);
                (Policy::Choice(Box::new(inner), Box::new(empty())), format!("({text})?"))
            }
            17 | 18 => {
                let (api, ok, err) = (self.api(), part(self), part(self));
                let text = format!("{api} -> {{ ok => {}, err => {} }}", ok.1, err.1);
                (
                    Policy::Call {
                        apis: vec![api],
                        term: None,
                        body: Box::new(empty()),
                        cases: vec![(Some(true), ok.0), (Some(false), err.0)],
                    },
                    text,
                )
            }
            19 if self.random.bool() => (Policy::Never, "never".to_owned()),
            19 => (Policy::Tree, "tree".to_owned()),
            21 if self.extended => self.siblings(depth, false, None),
            22 | 23 if self.extended => {
                let calls = [(); 2].map(|()| self.api()).map(|api| {
                    let Policy::Call { apis, body, cases, .. } = Policy::call(vec![api], empty()) else {
                        unreachable!()
                    };
                    (Policy::Call { apis, term: Some('z'), body, cases }, format!("{api}(v: z)"))
                });
                self.block(vec![sequence(calls.into())], false, None)
            }
            20 => {
                let api = self.api();
                self.wildcard(&format!("!{api}"), api, depth)
            }
            _ => {
                let branches = (0..self.random.usize(1..3))
                    .map(|_| {
                        sequence(vec![
                            self.call(depth),
                            if self.random.bool() { part(self) } else { sequence(Vec::new()) },
                        ])
                    })
                    .collect();
                let branches = if !self.tidy && self.random.u8(..4) == 0 { vec![part(self)] } else { branches };
                let open = !self.tidy && self.random.bool();
                self.block(branches, open, None)
            }
        }
    }

    fn call(&mut self, depth: u8) -> Written {
        let api = self.api();
        self.call_of(api, depth)
    }

    fn call_of(&mut self, api: char, depth: u8) -> Written {
        let (body, text) =
            if self.random.u8(..3) == 0 { self.body(depth.saturating_sub(1)) } else { sequence(Vec::new()) };
        let (outcome, arrow) =
            self.random.choice([(None, ""), (None, ""), (Some(true), " -> ok"), (Some(false), " -> err")]).unwrap();
        let term = self
            .extended
            .then(|| self.random.choice([None, Some('x'), Some('x'), Some('y'), Some('1')]))
            .flatten()
            .flatten();
        let tie = match term {
            Some('1') => "(v: \"1\")".to_owned(),
            term => term.map(|variable| format!("(v: {variable})")).unwrap_or_default(),
        };
        (
            Policy::Call { apis: vec![api], term, body: Box::new(body), cases: vec![(outcome, empty())] },
            format!("{api}{tie} {{ {text} }}{arrow}"),
        )
    }

    fn siblings(&mut self, depth: u8, open: bool, stop: Option<char>) -> Written {
        let (call, text) = self.call(depth);
        let with = |(ok, name): (bool, &str)| {
            let Policy::Call { apis, term, body, .. } = call.clone() else { unreachable!() };
            let stem = &text[..=text.rfind('}').unwrap()];
            (Policy::Call { apis, term, body, cases: vec![(Some(ok), empty())] }, format!("{stem} -> {name}"))
        };
        self.block([(true, "ok"), (false, "err")].map(with).into(), open, stop)
    }

    fn first(&mut self, branches: Vec<Written>, stop: Option<char>) -> Written {
        let arm = |(branch, text): Written| {
            let (min, by) = (self.random.usize(1..3), self.random.u8(..4) == 0);
            (Arm { branch, min, max: usize::MAX, by }, format!("{text} >= {min}{}, ", if by { " by v" } else { "" }))
        };
        let (arms, text): (Vec<_>, String) = branches.into_iter().map(arm).unzip();
        (Policy::First(arms, stop), format!("par first {{ {text}.. }}"))
    }

    fn wildcard(&mut self, spelling: &str, except: char, depth: u8) -> Written {
        let (body, text) = self.body(depth.saturating_sub(2));
        (
            Policy::call(APIS.into_iter().filter(|&api| api != except).collect(), body),
            format!("{spelling} {{ {text} }}"),
        )
    }

    fn block(&mut self, branches: Vec<Written>, open: bool, stop: Option<char>) -> Written {
        // In a closed block, a call without a value fails before its outcome has chosen an arm.
        let by = self.extended && self.random.u8(..3) == 0;
        let arm = |(branch, text): Written| {
            let count = self.random.usize(..3);
            let bounds = [
                (count, usize::MAX, format!(">= {count}")),
                (0, count, format!("<= {count}")),
                (count, count, format!("== {count}")),
                (1, 2, "in 1..=2".to_owned()),
            ];
            let (min, max, bound) = self.random.choice(bounds).unwrap();
            (Arm { branch, min, max, by }, format!("{text} {bound}{}, ", if by { " by v" } else { "" }))
        };
        let (arms, text): (Vec<_>, String) = branches.into_iter().map(arm).unzip();
        (Policy::Block { arms, open, stop }, format!("par {{ {text}{} }}", if open { ".." } else { "" }))
    }

    /// Usually a word of the policy. Each choice goes wrong once in `odds`.
    pub fn word(&mut self, policy: &Policy, odds: u8, depth: u8) -> Word {
        let slips = self.random.u8(..odds) == 0;
        match policy {
            Policy::Never => Vec::new(),
            Policy::Call { apis, body, cases, .. } => {
                let (outcome, next) = &cases[self.random.usize(..cases.len())];
                let (api, ok) = (*self.random.choice(apis).unwrap(), outcome.unwrap_or(self.random.bool()));
                let mut calls = vec![Item::Call { api, ok, body: self.word(body, odds, depth + 1) }];
                if slips {
                    calls = match self.random.u8(..5) {
                        0 => Vec::new(),
                        1 => vec![Item::Call { api, ok: !ok, body: self.word(body, odds, depth + 1) }],
                        2 => vec![Item::Call { api, ok, body: vec![self.stray()] }],
                        3 => vec![Item::Block(vec![calls, vec![self.stray()]])],
                        _ => [vec![self.stray()], calls].concat(),
                    };
                }
                [calls, self.word(next, odds, depth)].concat()
            }
            Policy::Sequence(steps) => {
                let parts: Vec<_> = steps.iter().map(|step| self.word(step, odds, depth)).collect();
                if slips { vec![Item::Block(parts)] } else { parts.concat() }
            }
            Policy::Choice(left, right) => {
                let side = if self.random.bool() { left } else { right };
                self.word(side, odds, depth)
            }
            Policy::Star(inner) => (0..self.random.u8(..if depth > 2 { 1 } else { 3 }))
                .flat_map(|_| self.word(inner, odds, depth))
                .collect(),
            Policy::Block { arms, open, .. } => {
                let mut branches = Vec::new();
                for arm in arms {
                    let count = if slips {
                        self.random.usize(..4)
                    } else {
                        self.random.usize(arm.min..=arm.max.min(arm.min + usize::from(depth < 3)))
                    };
                    branches.extend((0..count).map(|_| self.word(&arm.branch, odds, depth)));
                }
                if *open && self.random.bool() {
                    branches.push(vec![Item::Call { api: 'z', ok: true, body: vec![self.stray()] }]);
                }
                self.random.shuffle(&mut branches);
                vec![Item::Block(branches)]
            }
            Policy::First(arms, stop) => {
                self.word(&Policy::Block { arms: arms.clone(), open: true, stop: *stop }, odds, depth)
            }
            Policy::Without { .. } | Policy::Tree => self.word(&policy.unfold().unwrap(), odds, depth),
        }
    }

    fn stray(&mut self) -> Item {
        Item::Call { api: self.random.choice(APIS).unwrap(), ok: self.random.bool(), body: Vec::new() }
    }

    /// Merges lists into one, at random but keeping the order of each.
    pub fn riffle<T>(&mut self, mut lists: Vec<Vec<T>>) -> Vec<(usize, T)> {
        let mut turns: Vec<_> = lists.iter().enumerate().flat_map(|(index, list)| vec![index; list.len()]).collect();
        if self.random.u8(..4) > 0 {
            self.random.shuffle(&mut turns);
        }
        turns.into_iter().map(|index| (index, lists[index].remove(0))).collect()
    }

    /// The word as the body of a call of `root`, under a random schedule.
    pub fn interleaving(&mut self, word: &Word, ok: bool) -> Timed {
        let mut calls = Vec::new();
        let events = self.events(&[Item::Call { api: 'r', ok, body: word.clone() }], None, &mut calls);
        for (time, (call, starts)) in (0..).zip(events) {
            *if starts { &mut calls[call].1.start } else { &mut calls[call].1.end } = time;
        }
        loop {
            let (parent, mut call) = calls.pop().unwrap();
            call.calls.sort_by_key(|call| call.start);
            match parent {
                Some(parent) => calls[parent].1.calls.push(call),
                None => return call,
            }
        }
    }

    fn events(
        &mut self,
        word: &[Item],
        parent: Option<usize>,
        calls: &mut Vec<(Option<usize>, Timed)>,
    ) -> Vec<(usize, bool)> {
        let mut events = Vec::new();
        for item in word {
            match item {
                Item::Call { api, ok, body } => {
                    let (id, values) = (calls.len(), "1111111122223".chars().map(Some).chain([None]));
                    let value = self.extended.then(|| self.random.choice(Vec::from_iter(values))).flatten().flatten();
                    calls.push((parent, Timed { api: *api, ok: *ok, value, start: 0, end: 0, calls: Vec::new() }));
                    events.extend([vec![(id, true)], self.events(body, Some(id), calls), vec![(id, false)]].concat());
                }
                Item::Block(branches) => {
                    let branches = branches.iter().map(|branch| self.events(branch, parent, calls)).collect();
                    events.extend(self.riffle(branches).into_iter().map(|(_, event)| event));
                }
            }
        }
        events
    }
}
