safepar_macros::safepar! {
    api stripe { service: "api.stripe.com", external }
    policy p = stripe;
}

fn main() {}
