safepar_macros::safepar! {
    api root, a, b;
    outcome cached { header: "x-cache" = "hit" }
    policy p = root { a -> { ok => b, cached => () } };
}

fn main() {}
