safepar_macros::safepar! {
    api root, a, b;
    policy p = root { par { (a; par { b >= 1 }) >= 1 } };
}

fn main() {}
