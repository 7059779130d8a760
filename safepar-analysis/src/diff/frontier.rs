//! The bookkeeping of a shortest-path search.

use super::calls::Event;
use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::rc::Rc;

/// How a position was reached.
#[derive(Clone, Default)]
pub struct Path {
    pub last: Option<usize>,
    /// Calls so far, and which of them are held open.
    pub started: usize,
    pub held: Vec<usize>,
}

/// Dijkstra's queue, and the events of all paths, each with the one before it.
pub struct Frontier<P> {
    queue: BTreeMap<(u64, usize), (P, Path)>,
    cheapest: HashMap<P, u64>,
    events: Vec<(Option<usize>, Rc<Event>)>,
    added: usize,
}

impl<P: Clone + Eq + Hash> Frontier<P> {
    pub fn new() -> Self {
        Self { queue: BTreeMap::new(), cheapest: HashMap::new(), events: Vec::new(), added: 0 }
    }

    pub fn add(&mut self, cost: u64, position: P, path: Path) {
        if self.cheapest.get(&position).is_none_or(|&cheapest| cost < cheapest) {
            self.cheapest.insert(position.clone(), cost);
            self.added += 1;
            self.queue.insert((cost, self.added), (position, path));
        }
    }

    pub fn next(&mut self) -> Option<(u64, P, Path)> {
        std::iter::from_fn(|| self.queue.pop_first())
            .find(|((cost, _), (position, _))| self.cheapest.get(position) == Some(cost))
            .map(|((cost, _), (position, path))| (cost, position, path))
    }

    pub fn extend(&mut self, path: Path, event: Event) -> Path {
        self.events.push((path.last, Rc::new(event)));
        Path { last: Some(self.events.len() - 1), ..path }
    }

    pub fn events(&self, path: &Path) -> Vec<Rc<Event>> {
        let mut events: Vec<_> =
            std::iter::successors(path.last, |&at| self.events[at].0).map(|at| self.events[at].1.clone()).collect();
        events.reverse();
        events
    }
}
