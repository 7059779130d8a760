safepar_macros::safepar! {
    api root, a, b;
    api stripe { service: "api.stripe.com", external }
    policy p = root { stripe { a } };
}

fn main() {}
