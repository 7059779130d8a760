#![deny(warnings)]
#![forbid(unsafe_code)]

safepar_macros::safepar! {
    api save, write, _spare;
    #[allow(unused)]
    api later;
    #[allow(evadable_bound)]
    policy p = save { par { write <= 3, .. } };
    policy q = save { par { write { .. } <= 3, .. } };
}

fn main() {}
