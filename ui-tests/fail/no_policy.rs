safepar_macros::safepar! {
    api a;
}

fn main() {}
