//! From an execution to a script for the local mesh.

use safepar_compiler::execution::{Event, Execution, Request, Sample};
use safepar_mesh::{Reply, Script};
use safepar_runtime::tables::Rules;

/// An execution's clocks may disagree, and a script has one. So each call's body is played as soon as the call starts,
/// which keeps the order of events within every body, and that is all that a verdict depends on.
pub struct Retimer<'a, T, F> {
    rules: &'a Rules,
    execution: &'a Execution<T>,
    response: F,
    clock: i64,
    script: Script,
    /// For each call of the script, that of the execution.
    origins: Vec<usize>,
}

/// The events of a body that are left after its answer, and its children's calls in the script.
struct Rest {
    call: usize,
    children: Vec<(usize, Option<Rest>)>,
    events: std::vec::IntoIter<(i64, u32, Event)>,
}

impl<'a, T, F: Fn(usize) -> Sample> Retimer<'a, T, F> {
    /// The script for the calls from `root` down, and which call each of its own is.
    pub fn script(
        rules: &'a Rules,
        execution: &'a Execution<T>,
        root: usize,
        response: F,
    ) -> anyhow::Result<(Script, Vec<usize>)> {
        let mut retimer = Self { rules, execution, response, clock: 0, script: Script::default(), origins: Vec::new() };
        let rest = retimer.start(None, root)?;
        retimer.finish(rest)?;
        Ok((retimer.script, retimer.origins))
    }

    fn start(&mut self, parent: Option<usize>, origin: usize) -> anyhow::Result<Rest> {
        let sample = (self.response)(origin);
        let grpc = sample.grpc.map(|code| code.to_string());
        let mut headers = sample.headers.iter().copied().chain(grpc.as_deref().map(|code| ("grpc-status", code)));
        let reply = headers.try_fold(Reply::from(sample.status), |reply, (name, value)| reply.header(name, value))?;
        self.clock += 1;
        let call = self.script.add(
            parent,
            Request::of_call(self.rules, &self.execution.calls[origin]).into(),
            reply,
            self.clock,
            self.clock,
        );
        self.origins.push(origin);
        let children = self.execution.children(origin);
        let events = self.execution.events(origin, &children).into_iter();
        let mut rest = Rest { call, children: children.into_iter().map(|child| (child, None)).collect(), events };
        self.play(&mut rest)?;
        Ok(rest)
    }

    fn finish(&mut self, mut rest: Rest) -> anyhow::Result<()> {
        self.clock += 1;
        self.script.calls[rest.call].end = self.clock;
        self.play(&mut rest)
    }

    /// Up to the answer, or after it to the end.
    fn play(&mut self, rest: &mut Rest) -> anyhow::Result<()> {
        while let Some((_, index, event)) = rest.events.next().filter(|(.., event)| *event != Event::Answer) {
            let (origin, below) = &mut rest.children[index as usize];
            match below.take() {
                Some(below) if event == Event::Return => self.finish(below)?,
                _ => *below = Some(self.start(Some(rest.call), *origin)?),
            }
        }
        Ok(())
    }
}
