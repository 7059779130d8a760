safepar_macros::safepar! {
    api a;
    policy p = _ { a };
}

fn main() {}
