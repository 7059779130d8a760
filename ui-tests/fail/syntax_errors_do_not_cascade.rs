safepar_macros::safepar! {
    api root, a
    api audit-log;
    let step = a; a;
    policy p = root { a step };
    polcy q = root { step };
}

fn main() {}
