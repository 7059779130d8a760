safepar_macros::safepar! {
    api root, never;
    policy p = root;
}

fn main() {}
