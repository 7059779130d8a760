safepar_macros::safepar! {
    api a { servce: "a" }
    api b { service: "http://b:80" }
    api c { method: DELET }
    api d { external: 1 }
    api e { span: "x", span: "y" }
    policy p = a { b; c; d; e };
}

fn main() {}
