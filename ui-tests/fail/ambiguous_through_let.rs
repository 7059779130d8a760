safepar_macros::safepar! {
    api root, a, b;
    let logged = (a; b?);
    policy p = root { logged; b };
    policy q = b { logged; a };
}

fn main() {}
