//! The requests of the soak, and what must become of each.

use anyhow::{Result, ensure};
use safepar_mesh::{Mesh, Script};

pub const POLICY: &str =
    "api console, auth, run, db; policy p = console { par { auth { db? } -> ok >= 2, .. }; run { db? } };";

/// A script, its verdict, and the service that one of its calls must not reach.
const MIX: [(&str, &str, Option<&str>); 10] = [
    ("console { auth * 2; run }", "accepted", None),
    ("console { auth * 2 | auth -> 503; run { db } }", "accepted", None),
    ("console { auth { db } | auth; run }", "accepted", None),
    ("console { auth * 2 | auth { run }; run } -> 500", "accepted", None),
    ("console { auth | auth -> 403; run }", "violated", Some("run")),
    ("console { auth * 2 }", "violated", None),
    ("console { auth * 2; run { auth } }", "violated", Some("auth")),
    ("console { run } -> abort", "violated", Some("run")),
    ("console { auth * 2 } -> abort", "inconclusive", None),
    ("console { auth | auth { db -> abort } -> abort } -> abort", "inconclusive", None),
];

/// The client hangs up just before `run`, and the verdict is counted then.
const HANG_UPS: [(&str, Option<&str>); 2] =
    [("console { auth * 2; run { db } }", None), ("console { auth; run }", Some("run"))];

#[derive(Clone)]
pub struct Case {
    name: String,
    script: Script,
    pub verdict: &'static str,
    stopped: Option<&'static str>,
}

fn odd_headers() -> [(&'static str, String); 6] {
    [
        ("baggage", "synthetic".to_owned()),
        ("baggage", "name=Zo\u{eb} Lee,rate=5%".to_owned()),
        ("baggage", (0..64).map(|index| format!("k{index}=v,")).collect()),
        ("baggage", format!("a={}", "x".repeat(8190))),
        ("x-safepar-context", "not a member".to_owned()),
        ("x-envoy-attempt-count", "2".to_owned()),
    ]
}

/// Each script over both versions of HTTP, and with odd headers.
pub fn cases() -> Vec<Case> {
    let case = |(text, verdict, stopped): (&str, _, _)| Case {
        name: text.to_owned(),
        script: Script::parse(text),
        verdict,
        stopped,
    };
    let hang_up = |(text, stopped)| {
        let mut case = case((text, "inconclusive", stopped));
        let calls = &mut case.script.calls;
        let run = calls.iter().position(|call| call.request.service == "run").expect("the script calls `run`");
        (calls[0].aborted, calls[0].end) = (true, calls[run].start);
        // Events of one time happen together, so what follows the hang-up moves on by one.
        calls[run..].iter_mut().for_each(|call| (call.start, call.end) = (call.start + 1, call.end + 1));
        case.name.push_str(", with a hang-up");
        case
    };
    let plain = Vec::from_iter(MIX.map(case).into_iter().chain(HANG_UPS.map(hang_up)));
    // Thousands of resets make an HTTP/2 peer close the connection, and the valid requests on it with it.
    let second = plain.iter().filter(|case| !case.script.calls[0].aborted).map(|case| Case {
        name: format!("{}, over HTTP/2", case.name),
        script: case.script.clone().over_http2(),
        ..*case
    });
    let odd = plain.iter().zip(odd_headers().into_iter().cycle()).map(|(case, (name, value))| Case {
        name: format!("{}, with {name}: {value:.20}", case.name),
        script: case.script.clone().with("console", |call| call.request = call.request.clone().header(name, &value)),
        ..*case
    });
    plain.iter().cloned().chain(second).chain(odd).collect()
}

impl Case {
    pub async fn send(&self, mesh: &Mesh) -> Result<()> {
        let played = mesh.play(&self.script).await?;
        let (calls, root) = (self.script.calls.iter().zip(&played), &self.script.calls[0]);
        let stopped = calls.clone().filter(|(_, played)| played.sent.is_some() && played.arrived.is_none());
        let stopped = stopped.map(|(call, _)| call.request.service.as_str());
        let verdict = played[0].reply.as_ref().map(|reply| reply.verdict("p"));
        let mut answers = calls.filter_map(|(call, played)| Some((call.reply.status, played.reply.as_ref()?.status)));
        ensure!(
            verdict == (!root.aborted).then_some(Some(self.verdict))
                && stopped.eq(self.stopped)
                && match self.verdict {
                    "violated" => root.aborted || answers.next().is_some_and(|(_, got)| got == 403),
                    _ => self.stopped.is_some() || answers.all(|(sent, got)| sent == got),
                },
            "`{}` should be {}, and got {verdict:?}: {:?}",
            self.name,
            self.verdict,
            Vec::from_iter(played.iter().map(|call| call.reply.as_ref().map(|reply| (reply.status, &reply.body))))
        );
        Ok(())
    }
}
