safepar_macros::safepar! {
    api root, a, b;
    #[may_abort]
    let step = a;
    #[may_fail]
    policy p = root { step };
    #[allow(unusd)]
    policy q = root;
}

fn main() {}
