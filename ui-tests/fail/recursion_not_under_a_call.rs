safepar_macros::safepar! {
    api root, a, b;
    let retry = a -> { ok => b, err => retry };
    policy p = root { retry };
}

fn main() {}
