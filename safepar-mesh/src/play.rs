//! Acting a script out.

use crate::{Exchange, HeaderMap, Mesh, Reply, Script, Visit};
use anyhow::Result;
use std::time::Instant;

/// What became of one call of a script.
#[derive(Debug, Default)]
pub struct Played {
    /// `None` if it was never made, because its parent never reached its service.
    pub sent: Option<Instant>,
    /// The headers that its service got, if it got there.
    pub arrived: Option<HeaderMap>,
    /// What its caller got, unless that gave up, and when.
    pub reply: Option<Reply>,
    pub returned: Option<Instant>,
}

impl Mesh {
    /// Returns what became of each call of the script.
    pub async fn play(&self, script: &Script) -> Result<Vec<Played>> {
        let calls = &script.calls;
        let mut events: Vec<_> = calls
            .iter()
            .enumerate()
            .flat_map(|(id, call)| [(call.start, true, id), (call.end.max(call.start + 1), false, id)])
            .collect();
        events.sort_unstable();
        let mut played: Vec<Played> = calls.iter().map(|_| Played::default()).collect();
        let mut exchanges: Vec<Option<Exchange>> = calls.iter().map(|_| None).collect();
        let mut visits: Vec<Option<Visit>> = calls.iter().map(|_| None).collect();
        // All events of one time are set off, and only then waited for.
        for together in events.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            for &(_, starts, id) in together {
                let caller = calls[id].parent.map(|parent| visits[parent].as_ref());
                match (starts, caller) {
                    (true, Some(None)) => {}
                    (true, caller) => {
                        (played[id].sent, exchanges[id]) =
                            (Some(Instant::now()), Some(self.send(caller.flatten(), &calls[id].request)?))
                    }
                    (false, _) if calls[id].aborted && visits[id].is_some() => exchanges[id] = None,
                    (false, _) => visits[id].iter_mut().for_each(|visit| visit.answer(calls[id].reply.clone())),
                }
            }
            for &(_, starts, id) in together {
                match (starts, exchanges[id].take(), &mut visits[id]) {
                    (true, Some(mut exchange), visit) => {
                        *visit = exchange.arrival().await?;
                        played[id].arrived = visit.as_ref().map(|visit| visit.headers.clone());
                        exchanges[id] = Some(exchange);
                    }
                    (false, Some(exchange), _) => {
                        (played[id].reply, played[id].returned) = (Some(exchange.reply().await?), Some(Instant::now()))
                    }
                    (false, None, Some(visit)) => visit.abandoned().await?,
                    _ => {}
                }
            }
        }
        Ok(played)
    }
}
