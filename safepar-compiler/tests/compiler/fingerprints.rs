use crate::compiled;
use crate::generate::Generator;
use safepar_compiler::compile_text;
use safepar_runtime::monitor::{Ending, Frame, Step};
use safepar_runtime::numbering::{Id, Numbering};
use safepar_runtime::outcome::Response;
use safepar_runtime::tables::{Policy, Rules};

fn policy(rules: &Rules) -> &'static Policy {
    rules.policies.iter().find(|policy| policy.name == "p").unwrap()
}

fn fingerprint(source: &str) -> u32 {
    policy(compiled(source).rules).fingerprint
}

#[test]
fn a_fingerprint_survives_every_edit_that_changes_no_verdict() {
    for versions in [
        &[
            "api r, a; policy p = r { a* };",
            "api a, r;\nlet x = a; /// Docs.\npolicy q = a; policy p = r { x* };",
            "api z; api b { service: \"a\" } api r; outcome gone { status: 410 } protect b; policy p = r { (b+)* };",
        ][..],
        &[
            "api r, a; policy p = r { .. without a };",
            "api z, r, a; api s { service: \"a\", path: \"/s\" } policy p = r { .. without a };",
        ],
        &[
            "api r, a, b, c; outcome x { status: 201 } outcome y { status: 202 } policy p = r { a -> { x => b, y => c } };",
            "api r, a, b, c; outcome y { status: 202 } outcome z { status: 201 } policy p = r { a -> { y => c, z => b } };",
        ],
        &[
            "api r, a, b, c, d; policy p = r { par { (a; b) >= 1, (c; d) <= 2 } | r };",
            "api r, a, b, c, d; policy p = r { r | par { (c; d) <= 2, (a; b) >= 1 } };",
        ],
    ] {
        assert!(versions.iter().all(|version| fingerprint(version) == fingerprint(versions[0])), "{versions:?}");
    }
}

#[test]
fn a_fingerprint_changes_with_anything_that_could_change_a_verdict() {
    let versions = [
        "api r, a; policy p = r { a* };",
        "api r, a; policy p = r { a+ };",
        "api r, a; #[may_abort] policy p = r { a+ };",
        "api r; api a { method: GET } policy p = r { a* };",
        "api r; api a { external } policy p = r { a* };",
        "api r, a; api special { service: \"a\", path: \"/s\" } policy p = r { a* };",
        "api r, a, m; ignore m; policy p = r { a* };",
        "api r, a; ignore _; policy p = r { a* };",
        "api r, a; outcome o { status: 201 } policy p = r { a -> o };",
        "api r, a; outcome o { status: 202 } policy p = r { a -> o };",
        "api r, a, b; policy p = r { par { a >= 1, b >= 2 } };",
        "api r, a, b; policy p = r { par { a >= 2, b >= 1 } };",
    ];
    assert_eq!(std::collections::HashSet::from(versions.map(fingerprint)).len(), versions.len());
}

/// Two builds take turns at one body, and hand its frame over as bytes.
#[test]
fn builds_with_one_fingerprint_read_each_others_frames() {
    let mut generator = Generator { random: fastrand::Rng::with_seed(9), tidy: false, extended: false };
    let swapped = |text: &str| {
        let body = "par { (a; b) >= 1, (c; d) <= 2, e <= 1 }; root? | never";
        let other = "never | par { e <= 1, (c; d) <= 2, (a; b) >= 1 }; root?";
        [body, other].map(|body| {
            format!("{text} policy p = root {{ {} }};", body.replace("par", "(par").replace("root?", "root?)"))
        })
    };
    let mut pairs = vec![swapped("api root, a, b, c, d, e;"); 200];
    pairs.extend((0..300).map(|_| generator.policy().1).map(|source| {
        let other = source.replace("api root, a, b, c, d, e;", "api new, e, d, c, b, a, root; policy q = new;");
        [source, other]
    }));
    let mut steps = 0;
    for sources in pairs {
        let [Some(first), Some(second)] = sources.each_ref().map(|source| compile_text(source).program) else {
            continue;
        };
        let builds = [first.rules, second.rules];
        assert_eq!(policy(builds[0]).fingerprint, policy(builds[1]).fingerprint, "{sources:?}");
        let mut frames = builds.map(|rules| {
            Frame::new(
                policy(rules).start_run(crate::api_of(rules, "root"), &(), Default::default()).unwrap().unwrap().entry,
            )
        });
        for _ in 0..6 {
            let name = generator.random.choice(["a", "b", "c", "d", "e", "new"]).unwrap();
            let answer = Response::new(generator.random.choice([200, 200, 500]), None).answer(&[]);
            let [one, other] = [0, 1].map(|side| {
                let (policy, frame, mut bytes) = (policy(builds[side]), &mut frames[side], Vec::new());
                if let Step::Watch(watch) = frame.call(policy, crate::api_of(builds[side], name), &(), None) {
                    bytes.extend(watch.entry.write(policy, Numbering::Stable).to_le_bytes());
                    frame.returned(policy, (watch.entry, watch.ticket), Ending::Matched, answer, None);
                    steps += 1;
                }
                let start = bytes.len();
                frame.encode(policy, Numbering::Stable, None, |more| bytes.extend(more));
                assert_eq!(Frame::decode(policy, Numbering::Stable, &bytes[start..], None).as_ref(), Some(&*frame));
                bytes
            });
            assert_eq!(one, other, "{sources:?}");
        }
    }
    assert!(steps > 500, "{steps}");
}
